"""The one place that chooses how to sample: pilot, search, trial, and then freeze."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.audit.samplers import fits
from rsrl.audit.samplers.base import PLAIN, Draws, Mixture, Proposal
from rsrl.audit.samplers.ladder import climb_ladder
from rsrl.audit.samplers.search import Round, Search
from rsrl.audit.samplers.shares import DEEP_RHO, TAIL_WEIGHT, Shared, share_out
from rsrl.audit.samplers.splitting import Splitting, prepare_splitting
from rsrl.core.checks import InputError
from rsrl.episodes.probes import NOTHING_TO_SPLIT
from rsrl.risk.sample import effective_size

# The sizes of rounds, as shares of the budget.
GLANCE, PILOT, TRIAL, TAIL_CLIMB, SPLIT_TRIAL = 0.01, 0.04, 0.04, 0.25, 0.015
TRIALS, MOST_TRIALS, SPLIT_TRIALS = 2, 4, 4
USUAL_BUDGET = 10_000
# The budgets to plan for: at least; where the audit may stop early; and at most.
SMALLEST_BUDGET, HURRIED_BUDGET, LARGEST_BUDGET = 1000, 20_000, 4_000_000

COMMON_FAILURES = 0.03  # a rate that plain sampling measures about as well as any
LARGEST_WEIGHTED_RHO = 0.1  # a wider tail is sampled plainly
LUCK = 40  # a trial with only so many effective failures may show half of its variance
SPLITTING_PAYS = 80.0  # the relative variance of an episode from which splitting is tried
FEWEST_TO_SPLIT = 4000  # episodes; with fewer, learning the score takes most of them
LEAD = 2.0  # by which a mixture must beat splitting, since a few failures hide its worst weights
WHOLE_SHARES = 0.12, 0.6  # of the steps beside splitting, for the tail and the mean
# Where the white noise is not steered: the failures that the plain episodes should expect at the
# steered rate, and their largest share, which at most doubles that rate's variance.
WATCHING, MOST_WATCHING = 4.0, 0.5


class Plan(NamedTuple):
    """How to spend the rest of the budget.

    Attributes:
        splitting: if there is one, it finds the failures, on ``split_share`` of the steps.
        unsteered: whether the mixture seeks failures by the scenario, and leaves the white noise
            as it is. It then meets failures from that noise alone only in its plain share.
    """

    mixture: Mixture
    splitting: Splitting | None = None
    split_share: float = 0.0
    unsteered: bool = False

    @property
    def kind_of_mixture(self) -> str:
        """The kind of sampler that most of the steered, whole episodes come from."""
        others = zip(self.mixture.shares[1:], list(self.mixture.proposals)[1:], strict=True)
        name = max(others, default=(1, PLAIN))[1]
        return (
            name if name in (PLAIN, fits.GUSTS) else "screening" if "screen" in name else "shifts"
        )


def choose(
    search: Search, rho: float, weighted: bool, splitting: bool | None, hurried: bool
) -> Plan:
    """Search, and return the samplers that did best in a trial, frozen.

    Args:
        weighted: whether importance sampling is allowed.
        splitting: True insists on it, and False rules it out.
        hurried: the audit may stop long before its budget.
    """
    runner, pilot = search.runner, _pilot(search, hurried)
    noisy = runner.draws > 0 or not runner.bound.rules.deterministic
    if splitting and not noisy:
        raise InputError(f"splitting cannot apply: {NOTHING_TO_SPLIT}")
    rare = runner.simulator.rule.can_fail and pilot.rate < COMMON_FAILURES
    steerable = search.layout.size > 0 or runner.draws > 0
    proposals = climb_ladder(search) if rare and steerable else {}
    trial = _trials(search, proposals, rho, rare) if weighted else None
    best = rest = Shared(search.plain, 1 / pilot.rate if pilot.rate else math.inf, 2 / rho)
    doubt = 1.0
    if trial:
        best, rest = (
            share_out(trial, proposals, rho, rare, failures) for failures in (True, False)
        )
        doubt += LUCK / max(_failures_seen(trial), 1) * (not best.mixture.plain)
    promising = rare and noisy and doubt * best.failure_variance > SPLITTING_PAYS
    promising &= runner.episodes >= FEWEST_TO_SPLIT
    rate, plan = (trial or pilot).rate, None
    if splitting or (splitting is None and promising and not search.spent):
        plan = _split_trial(search, best, rate, rest, bool(splitting))
    return plan or _whole_plan(search, best.mixture, rate)


def _whole_plan(search: Search, mixture: Mixture, rate: float) -> Plan:
    """A plan without splitting, and with plain episodes to watch any noise that is not steered."""
    runner, plan = search.runner, Plan(mixture)
    if plan.kind_of_mixture in (PLAIN, fits.GUSTS) or not runner.draws or search.layout.steps:
        return plan
    wanted = min(WATCHING / (rate * max(runner.room, 1)), MOST_WATCHING) if rate else 0.0
    if wanted > (plain := mixture.shares[0]):
        shares = np.append(wanted, mixture.shares[1:] * (1 - wanted) / (1 - plain))
        mixture = replace(mixture, shares=shares)
    return Plan(mixture, unsteered=True)


def _pilot(search: Search, hurried: bool) -> Round:
    """Plain episodes, the first of which tell the length and the speed of the rest."""
    runner, budget = search.runner, search.runner.episodes
    budget = min(budget, HURRIED_BUDGET if hurried else LARGEST_BUDGET)
    search.run(search.plain, max(math.ceil(GLANCE * _unit(budget, 1)), 2))
    budget = int(min(budget, max(runner.speed * runner.seconds, SMALLEST_BUDGET)))
    pilot = search.run(search.plain, max(math.ceil(PILOT * _unit(budget, 1)), 2))
    search.unit = _unit(budget, 2.5)
    search.layout = search.layout.covering(runner.longest, runner.draws)
    return pilot


def _unit(budget: int, most: float) -> int:
    """What a search's rounds are shares of: it grows with the root of the budget."""
    return int(min(math.isqrt(USUAL_BUDGET * budget), most * budget))


def _trials(search: Search, proposals: dict[str, Proposal], rho: float, rare: bool) -> Round | None:
    """Run the proposals side by side and refit them, a few times. Return the last round."""
    tail = rho <= LARGEST_WEIGHTED_RHO and search.layout.size > 0
    if proposals:
        proposals |= fits.failure_screen(search, search.pilot.rate) | fits.climb_to_planes(search)
    if tail and rho < DEEP_RHO:
        proposals |= fits.climb_to_tail(
            search, rho, max(int(TAIL_CLIMB * min(search.unit, search.runner.episodes)), 100)
        )
    elif tail:
        proposals |= fits.tail_proposals(search, rho)
    if not proposals:
        return None
    best = 0.0
    for turn in range(1, MOST_TRIALS + 1):
        trial = search.run(search.mixture(proposals, plain=0.1), search.size(TRIAL))
        if bad := rare and fits.worst_at(search, 1.0):
            proposals |= fits.failure_shifts(search, bad) | fits.failure_screen(search, trial.rate)
        if tail:
            proposals |= fits.tail_proposals(search, rho)
        # Go on past the usual trials only while the search is still closing in on the failures.
        seen = _failures_seen(trial)
        closing = seen < len(trial.weights) / 40 and (seen > 3 * best or not seen)
        if not bad or search.spent or (turn >= TRIALS and not closing):
            break
        best = max(best, seen)
    return trial


def _split_trial(
    search: Search, rival: Shared, rate: float, rest: Shared, insist: bool
) -> Plan | None:
    """A plan with splitting, unless a rival whose trial gave this rate looks clearly better.

    A sampler that misses failures looks precise, so each is judged on what both have found.
    """
    if (splitting := prepare_splitting(search, insist)) is None:
        return None
    runner, found, effort, spent = search.runner, list[Draws](), 0.0, 0
    for turn in range(2 * SPLIT_TRIALS):
        if turn >= SPLIT_TRIALS and (found or search.spent or search.usual_fall() is None):
            break
        if turn == 1:  # the first is too coarse to judge by
            found, effort, spent = [], 0.0, splitting.spent
        for draws in splitting.sample(runner, search.size(SPLIT_TRIAL)):
            found += [draws] * bool(len(draws.weights))
            effort += draws.effort
        splitting.refit()
    masses = np.concatenate([np.zeros(0), *(x.weights for x in found)]) / effort
    own = (splitting.spent - spent) / runner.length / max(effective_size(masses), 1)
    if not insist:
        if not found:
            return None
        mixture, rate = rival.mixture, max(rate, masses.sum())
        ratios = np.vstack([mixture.ratios(x.tapes, x.episodes.steps) for x in found])
        other = masses @ (1 / (ratios @ mixture.shares)) / rate**2
        if own * rate / masses.sum() > LEAD * max(other, rival.failure_variance):
            return None
    # Each part gets steps by the root of its relative variance, which is the best division.
    tail = TAIL_WEIGHT * rest.tail_variance
    whole = np.clip(tail**0.5 / (tail**0.5 + own**0.5), *WHOLE_SHARES)
    return Plan(rest.mixture, splitting, 1 - float(whole))


def _failures_seen(trial: Round) -> float:
    return effective_size(trial.weights * trial.episodes.failed)
