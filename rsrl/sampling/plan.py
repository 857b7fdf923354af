"""Choosing how to sample: search, compare the samplers in a trial, and freeze the best."""

import math
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import InputError
from rsrl.episodes.probes import NOTHING_TO_SPLIT
from rsrl.risk.sample import effective_size
from rsrl.sampling.adaptation import FAILURES, TAIL
from rsrl.sampling.mixture import Mixture
from rsrl.sampling.search import Search
from rsrl.sampling.space import Batch
from rsrl.sampling.splitting import Splitting, prepare_splitting
from rsrl.sampling.trials import Trial, misses_step_noise, run_trials

MONTE_CARLO, SPLITTING = "plain sampling", "splitting"
NOISE_CHECK = "noise check"
STEP_NOISE = "the noise of the steps, which causes failures when it is raised"


class Plan(NamedTuple):
    """How to spend the rest of the budget.

    Attributes:
        mixture: draws whole episodes. Beside splitting, it gives those that do not fail.
        variance: the failure rate's relative variance in one episode, as a trial showed it.
        missed: in words, randomness that is known to cause failures and that it does not steer.
    """

    mixture: Mixture
    splitting: Splitting | None = None
    variance: float = math.inf
    missed: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The kind of proposal that most of the steered episodes come from."""
        kinds = [role.kind for role in self.mixture.proposals]
        if self.splitting or not kinds:
            return SPLITTING if self.splitting else MONTE_CARLO
        return kinds[int(np.argmax(self.mixture.shares[1:]))]


def choose(search: Search, weighted: bool, splitting: bool | None, hurried: bool) -> Plan:
    """Search, and return the sampler that did best in a trial. Monte Carlo wins unless beaten.

    Args:
        weighted: whether importance sampling is allowed.
        splitting: True insists on it, and False rules it out.
        hurried: the audit may stop long before its budget.
    """
    runner, config = search.runner, search.config
    search.begin(hurried)
    space = search.state.space
    noisy = space.taped and (space.width > 0 or not runner.bound.rules.deterministic)
    if splitting and not noisy:
        raise InputError(f"splitting cannot apply: {NOTHING_TO_SPLIT}")
    trial, missed = None, tuple[str, ...]()
    if search.state.targets:
        search.explore()
    with search.tolerating_extremes():
        trial = run_trials(search) if weighted else None
        if trial and NOISE_CHECK not in config.without and misses_step_noise(search, trial):
            missed = (STEP_NOISE,)
    plan = _best_mixture(search, trial, missed)
    if splitting or (splitting is None and noisy and _splitting_may_pay(search, plan, trial)):
        with search.tolerating_extremes():
            if found := _split_trial(search, plan, trial, bool(splitting)):
                return found
        plan = _best_mixture(search, trial, missed)  # as less of the budget is left now
    return plan


def _splitting_may_pay(search: Search, rival: Plan, trial: Trial | None) -> bool:
    runner, config = search.runner, search.config
    if FAILURES not in search.state.targets or SPLITTING in config.without or search.countable():
        return False
    # A trial with few failures has seen few of a mixture's heavy weights.
    doubt = 1 + config.split.luck / max(trial.batch.effective_failures if trial else 0, 1)
    wanted = bool(rival.missed) or rival.variance * doubt > config.split.tried_from
    affordable = runner.episodes >= config.split.fewest_episodes and search.affords(config.round)
    return wanted and affordable


def _best_mixture(search: Search, trial: Trial | None, missed: tuple[str, ...]) -> Plan:
    """The refitted proposals, in the shares that would have been best in the trial."""
    if trial is None:
        return Plan(search.monte_carlo)
    state, config, runner = search.state, search.config, search.runner
    rate, total = trial.variances(state)
    owed = (config.monte_carlo_share * runner.episodes - runner.monte_carlo) / max(runner.room, 1)
    share = float(np.clip(owed, config.monte_carlo_share, config.cautious_share))
    odds = total.best_odds(share)
    counting = Plan(search.monte_carlo, variance=rate.under(1, odds) or math.inf)

    helps = rate.under(1, odds) > config.worthwhile * rate.under(share, odds)
    if search.countable():  # then a gain that rests on a few failures is not worth the risk
        helps &= trial.batch.effective_failures >= config.fewest_to_fit
    # Unless the tail is deep, it may not gain at the cost of the failure rate.
    neglected = not helps and runner.simulator.rule.can_fail and state.rho >= config.deep_rho
    if neglected and (search.countable() or TAIL not in state.targets):
        return counting
    if neglected or missed or search.unsteered:
        share = config.cautious_share
    if total.under(1, odds) <= config.worthwhile * total.under(share, odds):
        return counting
    proposals = {role: state.proposals[role] for role in trial.mixture.proposals}
    mixture = Mixture.of(state.space, proposals, share, odds)
    return Plan(mixture, variance=rate.under(share, odds) or math.inf, missed=missed)


def _split_trial(search: Search, rival: Plan, trial: Trial | None, insist: bool) -> Plan | None:
    """A plan with splitting, unless it finds no failures, or plenty, or loses to the rival.

    A sampler that misses failures looks precise, so each is judged on what both have found.
    """
    if (splitting := prepare_splitting(search, insist)) is None:
        return None
    runner, config, found, start = search.runner, search.config, list[Batch](), 0
    for turn in range(config.split.trials):
        if turn <= 1:  # the first round's levels are too coarse to judge by
            found, start = [], runner.calls
        (originals, failures), splitting = splitting.grow(runner, search.size(config.round / 2))
        search.keep(originals)
        found.append(failures)
    masses = np.concatenate([x.weights for x in found]) / sum(x.effort for x in found)
    deep = search.state.rho < config.deep_rho
    plan = Plan(rival.mixture if deep else search.monte_carlo, splitting)
    if insist:
        return plan
    if not len(masses) or masses.sum() * runner.episodes > 2 * config.countable:
        return None
    rate = max(trial.batch.rate if trial else 0.0, masses.sum())
    own = (runner.calls - start) / effective_size(masses) * rate / masses.sum()
    weights = np.concatenate([rival.mixture.weights(x.tapes, x.episodes.steps) for x in found])
    other = max(masses @ weights / rate**2, rival.variance)
    lead = config.split.lead if rival.mixture.proposals else 1 / config.worthwhile
    return plan if own < lead * other else None
