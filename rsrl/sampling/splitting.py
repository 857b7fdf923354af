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
from rsrl.sampling.adaptation import FAILURES, SHIFTS, TAIL
from rsrl.sampling.config import ITERATIONS
from rsrl.sampling.mixture import Mixture, Proposal, Role
from rsrl.sampling.runner import Runner
from rsrl.sampling.scores import Hazard, unusual_columns
from rsrl.sampling.search import Search
from rsrl.sampling.shifts import ScenarioShifts
from rsrl.sampling.space import Batch, Examples


@dataclass(frozen=True)
class Splitting:
    """Clones the episodes that near failure.

    Each root's original runs to its end, as in RESTART (Villén-Altamirano, 1991), so the originals
    are a sample of whole episodes. A root with all its clones is the independent unit of the
    failure rate, and one of its failures, drawn by its share, stands for them all.

    Attributes:
        roots: it may steer the scenario, and nothing else.
        visits: how often episodes have been at each level of the score.
        cost: the steps of a root and its clones, over those of an episode.
    """

    roots: Mixture
    splitter: Splitter
    visits: Array
    cost: float

    @classmethod
    def start(cls, roots: Mixture, score: Score, pilot: Batch, stride: int) -> Self:
        """With the first targets from a traced batch of Monte Carlo episodes."""
        done, (owners, steps, states) = pilot.episodes, pilot.episodes.trace
        tapes = pilot.tapes.under(roots.space.sources)
        reached = levels(score(states, tapes.scenarios[owners], steps))
        alive = steps < np.where(done.failed, done.failed_at, done.steps)[owners]
        weights = alive / roots.weights(tapes, done.steps)[owners]
        visits = np.bincount(reached, weights, LEVELS) + (np.arange(LEVELS) == 0)
        visits *= done.steps.sum() / stride / visits.sum()
        splitter = replace(Splitter.flattening(score, visits, stride), keeps_originals=True)
        return cls(roots, splitter, visits, 2.0)

    @property
    def max_weight(self) -> float:
        return 2 * self.roots.max_weight  # a share of twice its target is cloned

    def sample(self, runner: Runner, count: int) -> Iterator[Batch]:
        yield from self.grow(runner, count)[0]

    def grow(self, runner: Runner, count: int) -> tuple[tuple[Batch, Batch], Self]:
        """Split for about the steps of ``count`` episodes.

        Returns:
            The originals and the trees' failures; and a sampler whose targets follow the visits.
        """
        count, rng = min(count, math.ceil(2 * runner.piece_steps / runner.length)), runner.rng
        tapes, monte_carlo, effort = self.roots.draw(math.ceil(count / self.cost), rng)
        done, steps, visits = runner.split(tapes, self.splitter)
        originals = done[~done.branches.astype(bool)]
        weights = self.roots.weights(tapes, originals.steps)

        failed = done[done.failed & (done.shares > 0)]
        order = np.argsort(rng.exponential(size=len(failed)) / failed.shares)
        roots, firsts = np.unique(failed.roots[order], return_index=True)
        shares, chosen = np.bincount(failed.roots, failed.shares, len(tapes)), failed[order[firsts]]
        masses, none = (shares * weights)[roots], np.zeros(len(roots), bool)
        batches = (
            Batch(tapes, originals, weights, effort, monte_carlo),
            Batch(chosen.tapes(tapes), chosen, masses, effort, none, whole=False),
        )
        visits, cost = self.visits + visits, steps / runner.length / len(tapes)
        targets = Splitter.flattening(self.splitter.score, visits).targets
        splitter = replace(self.splitter, targets=targets)
        return batches, replace(
            self, splitter=splitter, visits=visits, cost=max((self.cost + cost) / 2, 1)
        )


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
    columns = unusual_columns(failed.scenarios, ones, 0.5 / max(space.dim, ITERATIONS))
    columns = columns[: config.shifts.components]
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
    if (
        weighted
        and state.rho < config.deep_rho
        and (tail := state.proposals.get(Role(SHIFTS, TAIL)))
    ):
        proposals[Role(SHIFTS, TAIL)] = tail
    roots = Mixture.of(space, proposals, config.monte_carlo_share)
    return Splitting.start(
        roots, score, search.pilot, math.ceil(space.horizon / config.split.looks)
    )


def _try_copies(search: Search, loudest: Batch) -> None:
    """Let splitting copy the environment, if copies of some failing episodes prove true."""
    runner, done = search.runner, loudest.episodes
    rows = np.argsort(~done.failed, kind="stable")[:PROBES]
    step = int(np.where(done.failed, done.failed_at, done.steps)[rows].min()) // 2
    tapes = loudest.tapes[rows].under(search.state.space.sources).scaled(loudest.scale)
    calls, steps = try_copies(runner.bound, runner.simulator, tapes, step)
    runner.calls, runner.steps = runner.calls + calls, runner.steps + steps
