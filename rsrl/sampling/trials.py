"""Trials: the proposals run side by side at the true noise, which shows what each is worth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.draws.tape import Tapes
from rsrl.risk.sample import effective_size
from rsrl.sampling.adaptation import TAIL, SearchState, adapt
from rsrl.sampling.config import INTERVALS
from rsrl.sampling.mixture import Mixture
from rsrl.sampling.search import Search
from rsrl.sampling.shares import Variance, value_at_risk
from rsrl.sampling.space import Batch


class Trial(NamedTuple):
    """A round, and the mixture that drew it."""

    batch: Batch
    mixture: Mixture

    def variances(self, state: SearchState) -> tuple[Variance, Variance]:
        """The failure rate's relative variance; and that with the tail's added by its weight."""
        ratios = self.mixture.ratios(self.batch.tapes, self.batch.episodes.steps)
        rate = Variance.of_rate(self.batch, ratios)
        if TAIL not in state.targets:
            return rate, rate
        return rate, rate.plus(Variance.of_tail(self.batch, ratios, state.rho), state.targets[TAIL])


def run_trials(search: Search) -> Trial | None:
    """Run the proposals and refit them: twice, and on while they are still closing in.

    Returns:
        The trial that met the most effective failures, or for a deep tail the last. One heavy
        failure can make a good mixture look useless, so the last is not always the one to go by.
    """
    config, trials, seen = search.config, list[Trial](), [0.0]
    deep = search.state.rho < config.deep_rho
    while search.state.proposals and (not trials or search.affords(config.round)):
        mixture = _after(trials[-1], search) if trials else search.mixed(search.state.proposals)
        batch = search.run(mixture, config.round)
        search.state = adapt(search.state, config, search.runner.rng)
        trials.append(Trial(batch, mixture))
        seen.append(batch.effective_failures)
        closing_in = 2 * seen[-2] < seen[-1] < INTERVALS.fewest
        closing_in |= deep and _effective_tail(batch, search.state.rho) < INTERVALS.fewest
        if len(trials) > 1 and not closing_in:
            break
    candidates = trials[-1:] if deep else trials[::-1]
    return max(candidates, key=lambda trial: trial.batch.effective_failures, default=None)


def misses_step_noise(search: Search, trial: Trial) -> bool:
    """Whether failures at raised noise need the steps' noise, and yet no proposal moves that.

    Then the search has settled on a scenario that is easy to force, and has lost a kind of
    failure that may be far likelier.
    """
    space, scale, (batch, mixture) = search.state.space, search.noisiest.scale, trial
    failed = batch.episodes.failed
    if scale == 1 or not space.width or not failed.any():
        return False
    tapes, steps = batch.tapes[failed], batch.episodes.steps[failed]
    no_steps = np.full(len(steps), space.first_row - 1)
    with_noise, without = (mixture.ratios(tapes, x) + 1e-300 for x in (steps, no_steps))
    # The evidence, in nats, that the noise of these failures leans the way of some proposal.
    evidence = np.average(np.log(with_noise / without), axis=0, weights=batch.weights[failed])
    if evidence.max() > 0.5:
        return False

    noisy = [x.tapes[x.episodes.failed] for x in search.state.at(scale) if x.monte_carlo.all()]
    again = Tapes.join(noisy)[: search.size(search.config.small_round / 2)].under(space.sources)
    quiet_steps = replace(again, scenarios=scale * again.scenarios)
    return bool(search.runner.run(quiet_steps, steered=True).failed.mean() < 0.5)


def _after(trial: Trial, search: Search) -> Mixture:
    """The proposals that did best in a trial get most of the next."""
    even, exploring = search.mixed(search.state.proposals), 2 * search.config.shifts.exploring
    odds = trial.variances(search.state)[1].best_odds(even.shares[0])
    best = dict(zip(trial.mixture.proposals, odds / odds.sum(), strict=True))
    shares = np.array([best.get(role, 0.0) for role in even.proposals])
    shares = (1 - exploring) * shares + exploring * even.shares[1:]
    return Mixture.of(even.space, even.proposals, even.shares[0], shares)


def _effective_tail(batch: Batch, rho: float) -> float:
    return effective_size(batch.weights * (-batch.episodes.returns >= value_at_risk(batch, rho)))
