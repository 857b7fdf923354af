"""The search for failures and for the tail: rounds of episodes that proposals learn from."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.risk.sample import effective_size
from rsrl.sampling.adaptation import (
    BIASES,
    FAILURES,
    SINGLE_DRAWS,
    TAIL,
    SearchState,
    adapt,
    failures,
    shifts,
)
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.config import INTERVALS, LIMITS, SearchConfig
from rsrl.sampling.exploration import Biases, SingleDraws
from rsrl.sampling.mixture import Mixture, Proposal, Role
from rsrl.sampling.runner import Runner
from rsrl.sampling.shares import Variance, value_at_risk
from rsrl.sampling.space import Batch

LOUD_NOISE = "loud noise"


class Search:
    """Runs the rounds. Of their episodes, only the Monte Carlo ones reach an estimate.

    Args:
        keep: is given the Monte Carlo episodes, as they come.

    Attributes:
        notes: where the user's code could not take the draws.
    """

    def __init__(
        self,
        runner: Runner,
        state: SearchState,
        config: SearchConfig,
        keep: Callable[[Batch], None],
    ) -> None:
        self.runner, self.state, self.config, self.keep = runner, state, config, keep
        self.notes: list[str] = []
        self._unit = float(runner.episodes)
        self._unsteered: frozenset[str] = frozenset()

    @property
    def pilot(self) -> Batch:
        return self.state.batches[:2][-1]

    @property
    def monte_carlo(self) -> Mixture:
        return Mixture.of(self.state.space)

    @property
    def unsteered(self) -> tuple[str, ...]:
        """In words, the randomness that only Monte Carlo episodes say anything about."""
        met = {*self.state.space.sources.unsteered, *self._unsteered}
        return (*sorted(met), *self.runner.policy_noise)

    @property
    def loudest(self) -> Batch:
        """Of the rounds that only scaled the noise, the one with the highest failure rate."""
        return max(self.state.batches, key=lambda batch: batch.rate * batch.monte_carlo.all())

    def countable(self) -> bool:
        """Whether Monte Carlo would meet enough failures in the budget to measure their rate."""
        batches = self.state.at(1.0)
        hits = sum(np.minimum(x.weights, 2) @ x.episodes.failed for x in batches)  # robust to one
        return hits / sum(x.effort for x in batches) * self.runner.episodes >= self.config.countable

    def note_sources(self, done: Episodes) -> None:
        """Learn of what cannot be steered, which any episode may be the first to meet."""
        self._unsteered |= done.census.unsteered

    def size(self, share: float) -> int:
        return max(math.ceil(share * self._unit), 2)

    def affords(self, share: float) -> bool:
        """Whether a round of this size stays within the search's part of the budget."""
        left = self.runner.room - self.size(share)
        return left >= (1 - self.config.search_share) * self.runner.episodes

    def begin(self, hurried: bool) -> None:
        """Run Monte Carlo episodes, and decide what needs steering.

        Args:
            hurried: the audit may stop long before its budget.
        """
        config, runner, rho = self.config, self.runner, self.state.rho
        budget: float = min(runner.episodes, config.usual_budget if hurried else 10 * LIMITS.rows)
        self._unit = min(math.sqrt(config.usual_budget * budget), budget)
        self.run(self.monte_carlo, config.small_round)  # which tells the length and the speed
        budget = min(budget, max(runner.speed * runner.seconds, config.fewest_episodes))
        self._unit = min(math.sqrt(config.usual_budget * budget), 2 * budget)
        self.run(self.monte_carlo, config.round)
        targets = {}
        if runner.simulator.rule.can_fail and self.pilot.rate < config.common_rate:
            targets[FAILURES] = 1.0
        if rho <= config.widest_rho:
            targets[TAIL] = config.tail_weight if rho >= config.deep_rho else 1 / config.tail_weight
        if self.state.space.dim or self.state.space.width:
            self.state = replace(self.state, targets=targets)

    def explore(self) -> None:
        """Try each source by itself, and then all of them at once."""
        space, config, explorers = self.state.space, self.config, dict[Role, Proposal]()
        target = next(iter(self.state.targets))
        if SINGLE_DRAWS not in config.without:
            explorers[Role(SINGLE_DRAWS, target)] = SingleDraws.uniform(space, config.shifts)
        if BIASES not in config.without and space.width and space.horizon > 1:
            explorers[Role(BIASES, target)] = Biases.uniform(space)
        with self.venturing():
            self.run(self.mixed(explorers), config.round)
            self.state = replace(self.state, proposals=explorers)
        loud: Mapping[Role, Proposal] = {}
        if FAILURES in self.state.targets and LOUD_NOISE not in config.without:
            with self.venturing():
                for fitted in self._lower_noise(self._raise_noise()):
                    loud = fitted
        state = adapt(self.state, config, self.runner.rng)
        self.state = replace(state, proposals={**state.proposals, **loud})

    def trials(self) -> tuple[Batch, Mixture] | None:
        """Run the proposals side by side and refit them, until they have found their targets.

        Returns:
            The round that met the most effective failures, and the mixture that drew it. One heavy
            failure can make a good mixture look useless, so that is not always the last round.
        """
        config, trials, seen = self.config, list[tuple[Batch, Mixture]](), [0.0]
        with self.venturing():
            while self.state.proposals and (not trials or self.affords(config.round)):
                mixture = (
                    self._next_trial(*trials[-1]) if trials else self.mixed(self.state.proposals)
                )
                trial = self.run(mixture, config.round)
                self.state = adapt(self.state, config, self.runner.rng)
                trials.append((trial, mixture))
                seen.append(trial.effective_failures)
                closing_in = 2 * seen[-2] < seen[-1] < INTERVALS.fewest
                if len(trials) > 1 and not closing_in and not self._short_of_tail(trial):
                    break
            deep = self.state.rho < config.deep_rho
            candidates = trials[-1:] if deep else trials[::-1]
            return max(candidates, key=lambda x: x[0].effective_failures, default=None)
        return None

    def mixed(self, proposals: Mapping[Role, Proposal], monte_carlo: float = 0.0) -> Mixture:
        """Each proposal has a share by the weight of its target."""
        odds = np.sqrt([self.state.targets.get(role.target, 1.0) for role in proposals])
        monte_carlo = monte_carlo or self.config.shifts.exploring / 2
        return Mixture.of(self.state.space, proposals, monte_carlo, odds)

    def run(self, mixture: Mixture, share: float, scale: float = 1.0) -> Batch:
        """Run a round of this share of the budget, with every normal times ``scale``."""
        runner, count = self.runner, self.size(share)
        tapes, monte_carlo, effort = mixture.draw(count, runner.rng)
        steered, parts = scale != 1 or bool(mixture.proposals), []
        # Steered episodes may last far longer than others, so such a round may be cut short.
        allowance = 2 * count * runner.length if steered else math.inf
        for rows, done in runner.pieces(
            tapes.scaled(scale), self._stride(count), allowance, steered
        ):
            parts.append(done)
            if scale == 1:
                self.keep(
                    Batch(tapes[rows], done, np.ones(len(done)), len(done), monte_carlo[rows])
                )
        done = Episodes.join(parts)
        ran, effort = slice(len(done)), effort * len(done) / len(tapes)
        weights = mixture.weights(tapes[ran], done.steps)
        batch = Batch(tapes[ran], done, weights, effort, monte_carlo[ran], scale=scale)
        self.state = self.state.after(batch)
        return batch

    @contextmanager
    def venturing(self) -> Iterator[None]:
        """Leave off this part of the search if the user's code cannot take its draws."""
        try:
            yield
        except ExtremeDraws as error:
            note = f"the search left off where extreme draws raised {error}"
            if note not in self.notes:
                self.notes.append(note)

    def misses_step_noise(self, trial: Batch, tried: Mixture) -> bool:
        """Whether the loud failures need the noise of the steps, and yet no proposal moves it.

        Then the search has settled on a scenario that is easy to force, and has lost a kind of
        failure that may be far likelier.
        """
        loudest, failed = self.loudest, trial.episodes.failed
        if loudest.scale == 1 or not self.state.space.width or not failed.any():
            return False
        tapes, steps = trial.tapes[failed], trial.episodes.steps[failed]
        before = np.full(len(steps), self.state.space.first_row - 1)
        with_noise, without = (tried.ratios(tapes, x) + 1e-300 for x in (steps, before))
        # The evidence, in nats, that the noise of these failures leans the way of some proposal.
        if np.average(np.log(with_noise / without), 0, trial.weights[failed]).max() > 0.5:
            return False
        loud = [
            x.tapes[x.episodes.failed] for x in self.state.at(loudest.scale) if x.monte_carlo.all()
        ]
        again = Tapes.join(loud)[: self.size(self.config.small_round / 2)].under(
            self.state.space.sources
        )
        quiet = replace(again, scenarios=loudest.scale * again.scenarios)
        return bool(self.runner.run(quiet, steered=True).failed.mean() < 0.5)

    def variances(self, trial: Batch, tried: Mixture) -> tuple[Variance, Variance]:
        """The failure rate's relative variance by a trial; and that with the tail's added."""
        ratios, targets = tried.ratios(trial.tapes, trial.episodes.steps), self.state.targets
        rate = Variance.of_rate(trial, ratios)
        if TAIL not in targets:
            return rate, rate
        return rate, rate.plus(Variance.of_tail(trial, ratios, self.state.rho), targets[TAIL])

    def _next_trial(self, trial: Batch, tried: Mixture) -> Mixture:
        """The proposals that did best in the last trial get most of the next."""
        even, exploring = self.mixed(self.state.proposals), 2 * self.config.shifts.exploring
        odds = self.variances(trial, tried)[1].best_odds(even.shares[0])
        best = dict(zip(tried.proposals, odds / odds.sum(), strict=True))
        shares = np.array([best.get(role, 0.0) for role in even.proposals])
        shares = (1 - exploring) * shares + exploring * even.shares[1:]
        return Mixture.of(even.space, even.proposals, even.shares[0], shares)

    def _raise_noise(self) -> float:
        """Scale all the noise up until failures are common. Return that scale, or else 1."""
        config, last = self.config, self.pilot
        while last.rate < config.common_rate:
            scale = last.scale * config.noise_step
            if scale > config.loudest or not self.affords(config.small_round + config.round):
                return 1.0
            last = self.run(self.monte_carlo, config.small_round, scale)
        if last.rate < 0.5 and self.affords(2 * config.round):  # a fit needs more of them
            share = min(config.round, config.small_round / 2 / last.rate)
            self.run(self.monte_carlo, share, last.scale)
        return last.scale

    def _lower_noise(self, scale: float) -> Iterator[Mapping[Role, Proposal]]:
        """Follow the failures back down. Each scale yields shifts for the true noise."""
        config, rng = self.config, self.runner.rng
        while scale > 1 and (found := failures(self.state, scale, config)) is not None:
            fitted = shifts(self.state.space, found, FAILURES, config, rng)
            yield {role: x.stretched(scale**config.shifts.stretch) for role, x in fitted.items()}
            if scale < config.noise_step**1.5 or not fitted or not self.affords(2 * config.round):
                return
            lower = max(math.sqrt(scale), config.noise_step)
            factor = (scale / lower) ** config.shifts.stretch
            lowered = {role: shift.stretched(factor) for role, shift in fitted.items()}
            self.run(self.mixed(lowered), 2 * config.small_round, scale := lower)

    def _short_of_tail(self, trial: Batch) -> bool:
        """Whether a deep tail holds too few of a trial's episodes to be fitted as it is."""
        if self.state.rho >= self.config.deep_rho:
            return False
        inside: Array = -trial.episodes.returns >= value_at_risk(trial, self.state.rho)
        return effective_size(trial.weights * inside) < INTERVALS.fewest

    def _stride(self, count: int) -> int:
        """Every how many steps a round's states are kept, for a score or a picture to use."""
        widths = (batch.episodes.trace.states.shape[1] for batch in self.state.batches)
        return math.ceil(count * self.runner.length * (max(widths, default=0) + 16) / LIMITS.values)
