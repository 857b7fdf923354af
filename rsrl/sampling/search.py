"""The search for failures and for the tail: rounds of episodes that proposals learn from."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rsrl.draws.sources import Census
from rsrl.episodes.outcomes import Episodes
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
from rsrl.sampling.config import LIMITS, SearchConfig
from rsrl.sampling.exploration import Biases, SingleDraws
from rsrl.sampling.mixture import Mixture, Proposal, Role
from rsrl.sampling.runner import Runner
from rsrl.sampling.space import Batch

LOUD_NOISE = "loud noise"


class Search:
    """Runs the rounds. Of their episodes, only the Monte Carlo ones reach an estimate.

    Args:
        keep: is given the Monte Carlo episodes, as they come.

    Attributes:
        notes: where the user's code could not take the draws.
        census: what the audit's episodes at the true noise have drawn, after the search too.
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
        self.census = Census()
        self._unit = float(runner.episodes)

    @property
    def pilot(self) -> Batch:
        return self.state.batches[:2][-1]

    @property
    def monte_carlo(self) -> Mixture:
        return Mixture.of(self.state.space)

    @property
    def unsteered(self) -> tuple[str, ...]:
        """In words, the randomness that only Monte Carlo episodes say anything about."""
        met = {*self.state.space.sources.unsteered, *self.census.unsteered}
        return (*sorted(met), *self.runner.policy_noise)

    @property
    def noisiest(self) -> Batch:
        """Of the rounds that only scaled the noise, the one with the highest failure rate."""
        return max(self.state.batches, key=lambda batch: batch.rate * batch.monte_carlo.all())

    def countable(self) -> bool:
        """Whether Monte Carlo would meet enough failures in the budget to measure their rate."""
        batches = self.state.at(1.0)
        # Weights are capped, so that one heavy failure does not decide it.
        hits = sum(np.minimum(x.weights, 2) @ x.episodes.failed for x in batches)
        return hits / sum(x.effort for x in batches) * self.runner.episodes >= self.config.countable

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
        budget: float = min(runner.episodes, config.usual_budget if hurried else LIMITS.budget)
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
        with self.tolerating_extremes():
            self.run(self.mixed(explorers), config.round)
            self.state = replace(self.state, proposals=explorers)
        noisy: Mapping[Role, Proposal] = {}
        if FAILURES in self.state.targets and LOUD_NOISE not in config.without:
            with self.tolerating_extremes():
                for fitted in self._lower_noise(self._raise_noise()):
                    noisy = fitted
        state = adapt(self.state, config, self.runner.rng)
        self.state = replace(state, proposals={**state.proposals, **noisy})

    def mixed(self, proposals: Mapping[Role, Proposal]) -> Mixture:
        """Each proposal has a share by the weight of its target."""
        odds = np.sqrt([self.state.targets.get(role.target, 1.0) for role in proposals])
        return Mixture.of(self.state.space, proposals, self.config.round_monte_carlo, odds)

    def run(self, mixture: Mixture, share: float, scale: float = 1.0) -> Batch:
        """Run a round of this share of the budget, with every normal times ``scale``."""
        runner, count = self.runner, self.size(share)
        tapes, monte_carlo, effort = mixture.draw(count, runner.rng)
        steered, parts = scale != 1 or bool(mixture.proposals), []
        # Steered episodes may last far longer than others, so such a round may be cut short.
        allowance = 2 * count * runner.length if steered else math.inf
        extreme = ~monte_carlo | (scale != 1)
        pieces = runner.pieces(tapes.scaled(scale), self._stride(count), allowance, extreme)
        for rows, done in pieces:
            parts.append(done)
            if scale == 1:
                ones = np.ones(len(done))
                self.keep(Batch(tapes[rows], done, ones, len(done), monte_carlo[rows]))
        done = Episodes.join(parts)
        ran, effort = slice(len(done)), effort * len(done) / len(tapes)
        weights = mixture.weights(tapes[ran], done.steps)
        batch = Batch(tapes[ran], done, weights, effort, monte_carlo[ran], scale=scale)
        self.state = self.state.after(batch)
        return batch

    @contextmanager
    def tolerating_extremes(self) -> Iterator[None]:
        """Leave off this part of the search if the user's code cannot take its draws."""
        try:
            yield
        except ExtremeDraws as error:
            note = f"the search left off where extreme draws raised {error}"
            if note not in self.notes:
                self.notes.append(note)

    def _raise_noise(self) -> float:
        """Scale all the noise up until failures are common. Return that scale, or else 1."""
        config, last = self.config, self.pilot
        while last.rate < config.common_rate:
            scale = last.scale * config.noise_step
            if scale > config.max_noise or not self.affords(config.small_round + config.round):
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

    def _stride(self, count: int) -> int:
        """Every how many steps a round's states are kept, for a score or a picture to use."""
        widths = (batch.episodes.trace.states.shape[1] for batch in self.state.batches)
        values = max(widths, default=0) + 16  # a state's own, and its bookkeeping
        return math.ceil(count * self.runner.length * values / LIMITS.values)
