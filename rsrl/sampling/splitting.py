"""Splitting as a sampler of failures, and what it takes to set one up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.episodes.probes import PROBES, try_copies
from rsrl.episodes.splitting import LEVELS, Novelty, Score, Splitter, levels
from rsrl.sampling.adaptation import failures
from rsrl.sampling.runner import Runner
from rsrl.sampling.scores import Hazard, unusual_columns
from rsrl.sampling.search import Search
from rsrl.sampling.space import Batch, Space


@dataclass(frozen=True)
class Splitting:
    """Clones the episodes that near failure.

    Each root runs on to its end even when it is thinned out, as in the RESTART method, so it is a
    Monte Carlo episode too. A root with all its clones is the independent unit of the failure
    rate. One of its failures, drawn by its share, stands for them all.

    Attributes:
        visits: how often episodes have been at each level of the score.
        cost: the steps of a root and its clones, over those of an episode.
    """

    space: Space
    splitter: Splitter
    visits: Array
    cost: float = 2.0
    max_weight: float = 1.0

    @classmethod
    def start(cls, space: Space, score: Score, pilot: Batch, stride: int) -> Self:
        """With the first targets from the states of some Monte Carlo episodes."""
        done, (roots, steps, states) = pilot.episodes, pilot.episodes.trace
        reached = levels(score(states, pilot.tapes.under(space.sources).scenarios[roots], steps))
        alive = steps < np.where(done.failed, done.failed_at, done.steps)[roots]
        visits = np.bincount(reached, alive, LEVELS) + (np.arange(LEVELS) == 0)
        visits *= done.steps.sum() / stride / visits.sum()
        return cls(space, Splitter.flattening(score, visits, stride), visits)

    def sample(self, runner: Runner, count: int) -> Iterator[Batch]:
        yield from self.grow(runner, count)[0]

    def grow(self, runner: Runner, count: int) -> tuple[tuple[Batch, Batch], Self]:
        """Split for about the steps of ``count`` episodes.

        Returns:
            The roots' own episodes and the trees' failures; and a sampler that has learnt from
            the visits and the cost.
        """
        count, rng = min(count, math.ceil(2 * runner.piece_steps / runner.length)), runner.rng
        tapes = self.space.tapes(math.ceil(count / self.cost), rng)
        splitter = replace(self.splitter, originals=tuple(tapes.seeds.tolist()))
        done, steps, visits = runner.split(tapes, splitter, 2 * count)
        originals, ones = done[~done.branches.astype(bool)], np.ones(len(tapes))

        failed = done[done.failed & (done.shares > 0)]
        order = np.argsort(rng.exponential(size=len(failed)) / failed.shares)
        roots, firsts = np.unique(failed.roots[order], return_index=True)
        weights, chosen = np.bincount(failed.roots, failed.shares)[roots], failed[order[firsts]]
        batches = (
            Batch(tapes, originals, ones, len(tapes), ones > 0),
            Batch(chosen.tapes(tapes), chosen, weights, len(tapes), weights < 0, whole=False),
        )
        visits, cost = self.visits + visits, max(steps / len(tapes) / runner.length, 1)
        splitter = Splitter.flattening(splitter.score, visits, splitter.stride)
        return batches, replace(self, splitter=splitter, visits=visits, cost=(self.cost + cost) / 2)


def prepare_splitting(search: Search, insist: bool) -> Splitting | None:
    """Learn a score from the search's failures. With none, there is no sampler unless one insists.

    Then the score is how unusual a state is.
    """
    config, noisiest = search.config, search.noisiest
    met = sum(int(batch.episodes.failed.sum()) for batch in search.state.batches)
    if noisiest.scale > 1 and met < config.shifts.enough:
        with search.tolerating_extremes():
            search.run(search.monte_carlo, config.round, noisiest.scale)
    space, found = search.state.space, failures(search.state, noisiest.scale, config)
    columns = unusual_columns(found.tapes.scenarios, found.weights) if found else np.zeros(0, int)
    batches, columns = search.state.batches[1:], columns[: config.shifts.components]
    score: Score | None = Hazard.fit(space, batches, columns, config.split, search.runner.rng)
    if score is None and not insist:
        return None
    score = score or Novelty.fit(np.nan_to_num(search.pilot.episodes.trace.states))
    _try_copies(search, noisiest)
    return Splitting.start(
        space, score, search.pilot, math.ceil(space.horizon / config.split.looks)
    )


def _try_copies(search: Search, noisiest: Batch) -> None:
    """Let splitting copy the environment, if copies of some failing episodes prove true."""
    runner, done = search.runner, noisiest.episodes
    rows = np.argsort(~done.failed, kind="stable")[:PROBES]
    step = int(np.where(done.failed, done.failed_at, done.steps)[rows].min()) // 2
    tapes = noisiest.tapes[rows].under(search.state.space.sources).scaled(noisiest.scale)
    calls, steps = try_copies(runner.bound, runner.simulator, tapes, step)
    runner.calls, runner.steps = runner.calls + calls, runner.steps + steps
