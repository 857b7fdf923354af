"""Splitting as a sampler of failures, and what it takes to set one up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.probes import PROBES, try_copies
from rsrl.episodes.splitting import LEVELS, Novelty, Score, Splitter, levels
from rsrl.sampling.adaptation import FAILURES, SHIFTS
from rsrl.sampling.mixture import Mixture, Proposal, Role
from rsrl.sampling.runner import Runner
from rsrl.sampling.scores import Hazard, unusual_columns
from rsrl.sampling.search import Search
from rsrl.sampling.shifts import ScenarioShifts
from rsrl.sampling.space import Batch, Examples


@dataclass(frozen=True)
class Splitting:
    """Clones the episodes that near failure.

    Monte Carlo roots run on to their ends even when they are thinned out, as in RESTART
    (Villén-Altamirano, 1991), and so count as Monte Carlo episodes too. A root with all its clones
    is the independent unit of the failure rate. One of its failures, drawn by its share, stands
    for them all.

    Attributes:
        roots: it may steer the scenario, and nothing else.
        visits: how often episodes have been at each level of the score.
        cost: the steps of a root and its clones, over those of an episode.
        monte_carlo: the most of a round that Monte Carlo episodes are to take.
    """

    roots: Mixture
    splitter: Splitter
    visits: Array
    cost: float
    monte_carlo: float

    @classmethod
    def start(cls, roots: Mixture, score: Score, search: Search) -> Self:
        """With the first targets from the states of the search's Monte Carlo episodes."""
        config, runner, done = search.config.split, search.runner, search.pilot.episodes
        (owners, steps, states), tapes = done.trace, search.pilot.tapes.under(roots.space.sources)
        reached = levels(score(states, tapes.scenarios[owners], steps))
        alive = steps < np.where(done.failed, done.failed_at, done.steps)[owners]
        weights = alive / roots.weights(tapes, done.steps)[owners]
        stride = math.ceil(roots.space.horizon / config.looks)
        visits = np.bincount(reached, weights, LEVELS) + (np.arange(LEVELS) == 0)
        visits *= done.steps.sum() / stride / visits.sum()
        splitter = Splitter.flattening(score, visits, stride)
        # A fresh root is better than a clone of one, until resets are much of the cost.
        reset = (1.0 if runner.simulator.fast else config.reset_steps) / runner.length
        first = float(np.clip(splitter.targets[reached[steps == 0]].min(), min(reset, 1), 1))
        splitter, cost = replace(splitter, first_share=first), config.reset_steps * first
        return cls(roots, splitter, visits, cost, search.config.monte_carlo_share)

    @property
    def max_weight(self) -> float:
        return 2 * self.roots.max_weight  # a share of twice its target is cloned

    def sample(self, runner: Runner, count: int) -> Iterator[Batch]:
        yield from self.grow(runner, count)[0]

    def grow(self, runner: Runner, count: int) -> tuple[tuple[Batch, Batch], Self]:
        """Split for about the steps of ``count`` episodes.

        Returns:
            The Monte Carlo episodes and the trees' failures; and a sampler that has learnt from
            the visits and the cost.
        """
        count, rng = min(count, math.ceil(2 * runner.piece_steps / runner.length)), runner.rng
        tapes, monte_carlo, effort = self.roots.draw(math.ceil(count / self.cost), rng)
        kept = np.flatnonzero(monte_carlo)[: math.ceil(self.monte_carlo * count)]
        splitter = replace(self.splitter, originals=tuple(tapes.seeds[kept].tolist()))
        done, steps, visits = runner.split(tapes, splitter, 2 * count)
        originals = done[np.isin(done.roots, kept) & ~done.branches.astype(bool)]
        ones = np.ones(len(kept))

        failed = done[done.failed & (done.shares > 0)]
        order = np.argsort(rng.exponential(size=len(failed)) / failed.shares)
        roots, firsts = np.unique(failed.roots[order], return_index=True)
        shares, chosen = np.bincount(failed.roots, failed.shares, len(tapes)), failed[order[firsts]]
        weights = shares[roots] * self.roots.weights(tapes[roots], chosen.steps)
        effort, none = effort * splitter.first_share, np.zeros(len(roots), bool)
        batches = (
            Batch(tapes[kept], originals, ones, len(kept), ones > 0),
            Batch(chosen.tapes(tapes), chosen, weights, effort, none, whole=False),
        )
        visits, cost = self.visits + visits, (steps / len(tapes) + 1) / runner.length
        splitter = replace(
            self.splitter, targets=Splitter.flattening(splitter.score, visits).targets
        )
        return batches, replace(self, splitter=splitter, visits=visits, cost=(self.cost + cost) / 2)


def prepare_splitting(search: Search, insist: bool, weighted: bool) -> Splitting | None:
    """Learn a score from the loud failures. With none, there is no sampler, unless one insists.

    Args:
        weighted: whether the roots' scenarios may be shifted.
    """
    config, rng = search.config, search.runner.rng
    loudest = max(search.state.batches, key=lambda x: x.rate * x.monte_carlo.all())
    failures = sum(int(x.episodes.failed.sum()) for x in search.state.batches)
    if loudest.scale > 1 and failures < config.shifts.enough:
        with search.venturing():
            search.run(search.monte_carlo, config.round, loudest.scale)
    state, space = search.state, search.state.space
    loud = [x for x in state.at(loudest.scale) if x.monte_carlo.all()]
    failed = Tapes.join([x.tapes[x.episodes.failed] for x in loud]).under(space.sources)
    ones = np.ones(len(failed))
    columns = unusual_columns(failed.scenarios, ones)[: config.shifts.components]
    score: Score | None = Hazard.fit(space, state.batches[1:], columns, config.split, rng)
    if score is None and not insist:
        return None
    score = score or Novelty.fit(np.nan_to_num(search.pilot.episodes.trace.states))
    _try_copies(search, loudest)

    # Where the scenario only raises the chance h of failing, the best proposal is p sqrt(h). That
    # lies about half way to the true failures, as the loud ones do.
    proposals: dict[Role, Proposal] = {}
    if weighted and len(columns) and len(failed) >= config.fewest_to_fit:
        proposals[Role(SHIFTS, FAILURES)] = ScenarioShifts.fit(Examples(failed, ones, ones), rng)
    return Splitting.start(Mixture.of(space, proposals, config.monte_carlo_share), score, search)


def _try_copies(search: Search, loudest: Batch) -> None:
    """Let splitting copy the environment, if copies of some failing episodes prove true."""
    runner, done = search.runner, loudest.episodes
    rows = np.argsort(~done.failed, kind="stable")[:PROBES]
    step = int(np.where(done.failed, done.failed_at, done.steps)[rows].min()) // 2
    tapes = loudest.tapes[rows].under(search.state.space.sources).scaled(loudest.scale)
    calls, steps = try_copies(runner.bound, runner.simulator, tapes, step)
    runner.calls, runner.steps = runner.calls + calls, runner.steps + steps
