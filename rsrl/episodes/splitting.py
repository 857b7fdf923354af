"""Splitting: clone the episodes that near failure, and thin out those that draw back.

Every episode carries a share of its root. Cloning divides a share, and surviving a thinning
multiplies it, so a sum of shares is unbiased however the choices are made. This is the weight
window of particle transport (Booth and Hendricks, 1984).
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Branches
from rsrl.episodes.outcomes import Episodes, Running
from rsrl.policies.base import SAME_SEED

LEVELS = 256  # into which a score is cut
COMMON = 0.2  # all but this part of normal running keeps a share of 1
WINDOW = 3.0  # a share is thinned out once it is this far under its target, as scores flicker
MOST_CLONES = 8  # of one episode on one step


class Score(Protocol):
    def __call__(self, states: Array, scenarios: Array, step: Array | int) -> Array:
        """Nearness to failure, from 0 in normal running to 1. Only the order matters."""


@dataclass(frozen=True)
class Splitter:
    """Keeps each episode's share near the chance of a score as high as its own.

    So every tenfold rarer state gets about as many steps, and no scale needs tuning.

    Attributes:
        targets: the share to keep at each level of the score.
        stride: the steps from one look at the score to the next.
        first_share: a root's. A small one spends roots freely where failures come early.
        originals: the seeds of roots that run on to their ends, with a share of 0 if thinned out.
    """

    score: Score
    targets: Array
    stride: int = 1
    first_share: float = 1.0
    originals: tuple[int, ...] = ()

    @classmethod
    def flattening(cls, score: Score, visits: Array, stride: int = 1) -> Self:
        """From how often normal running is at each level."""
        beyond = np.cumsum(visits[::-1])[::-1] / visits.sum()
        beyond = np.maximum(beyond, beyond[beyond > 0].min())
        return cls(score, np.minimum(beyond / COMMON, 1), stride)


def levels(scores: Array) -> Array:
    return np.clip(np.nan_to_num(scores) * LEVELS, 0, LEVELS - 1).astype(int)


class Split(NamedTuple):
    """The episodes that splitting ran to their end, all its steps, and its visits to each level."""

    episodes: Episodes
    steps: int
    visits: Array


class Clone(NamedTuple):
    """A clone that is yet to be run, by replaying its tape from the reset."""

    root: int
    share: float
    branches: Branches


class Tree:
    """The clones of some roots as they grow. A rollout asks it to ``split_and_roulette``.

    Attributes:
        room: the most episodes at once. With 0 none is copied, and clones wait in ``pending``.
        allowance: of steps, besides those of originals that are kept. Past it, half of the
            episodes go at each look.
    """

    def __init__(self, splitter: Splitter, seeds: Array, room: int, allowance: float) -> None:
        self._splitter, self._rng = splitter, np.random.default_rng(seeds[:2].tolist())
        self.stride, self.room, self.allowance = splitter.stride, room, allowance
        self.steps, self.visits = 0, np.zeros(LEVELS)
        self.pending: list[Clone] = []
        self._originals = np.isin(seeds, splitter.originals)
        self._owed = 0  # the steps that replaying the clones takes, less those of kept originals

    def start(self, clones: list[Clone], scenarios: Array) -> None:
        """Tell it what the next rollout's tapes are."""
        self._roots, self._scenarios = np.array([clone.root for clone in clones]), scenarios
        self.shares = np.array([clone.share for clone in clones])
        self._born = np.array([x.branches[-1][0] if x.branches else -1 for x in clones])
        self._owed -= int(np.maximum(self._born, 0).sum())

    def split_and_roulette(self, t: int, run: Running) -> tuple[Array, Array, Running]:
        """The rows that go on, a clone's several times; their new seeds; and their columns."""
        states, n = run.states, len(run.roots)
        ratios = np.ones(n)
        kept = self._originals[self._roots[run.roots]] & ~run.branches.astype(bool)
        self._owed -= self.stride * int(kept.sum())
        free = np.flatnonzero((run.failed_at == 0) & (self._born[run.roots] < t) & (run.shares > 0))
        if len(free):
            reached = levels(
                self._splitter.score(states[free], self._scenarios[run.roots[free]], t)
            )
            self.visits += np.bincount(reached, run.shares[free], LEVELS)
            ratios[free] = run.shares[free] / self._splitter.targets[reached]
        survival = np.where(ratios < 1 / WINDOW, ratios, 1.0)
        clones = np.clip(ratios, 1, MOST_CLONES).astype(int)
        # Halving them all at each look would end them in two strides.
        owed = 2 * self.stride * (clones.sum() + len(self.pending)) + (clones.sum() - n) * t * (
            not self.room
        )
        if self.steps + self._owed + owed > self.allowance:
            survival[free], clones[:] = np.minimum(survival[free], 0.5), 1
        elif self.room and clones.sum() > self.room:
            wanted = (clones - 1) * max(self.room - n, 0) / max(clones.sum() - n, 1)
            clones = 1 + (wanted + self._rng.random(n)).astype(int)
        survives = self._rng.random(n) < survival
        rows = np.repeat(np.arange(n), np.maximum(clones * survives, kept))
        run = run._replace(shares=survives * run.shares / (clones * survival)).take(rows)
        new = np.flatnonzero(rows[1:] == rows[:-1]) + 1
        seeds = np.full(len(rows), SAME_SEED)
        seeds[new] = self._rng.integers(2**31, size=len(new))
        for i, seed in zip(new.tolist(), seeds[new].tolist(), strict=True):
            run.branches[i] += ((t, seed),)
        if self.room or not len(new):
            return rows, seeds, run
        self.pending += [
            Clone(self._roots[run.roots[i]], run.shares[i], run.branches[i]) for i in new
        ]
        self._owed += t * len(new)
        old = np.flatnonzero(seeds == SAME_SEED)
        return rows[old], seeds[old], run.take(old)


@dataclass(frozen=True)
class Novelty:
    """A score that needs no failures: the log of the Mahalanobis distance from normal running."""

    centre: Array
    whiten: Array

    @classmethod
    def fit(cls, states: Array) -> Self:
        centre, scale = states.mean(axis=0), states.std(axis=0) + 1e-9
        standard = (states - centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(states))
        return cls(centre, axes / np.sqrt((variances + 1e-4) * len(scale)) / scale[:, None])

    def __call__(self, states: Array, scenarios: Array, step: Array | int) -> Array:
        white = (states - self.centre) @ self.whiten
        # The mean square is 1 in normal running; the levels reach from 0.14 to 20,000.
        return (np.log(np.einsum("nf,nf->n", white, white) + 1e-300) + 2) / 12


def side_by_side(roots: Array, count: int, *columns: Array) -> list[Array]:
    """Lay out values by their root: ``count`` columns, padded with zeros. ``roots`` is sorted."""
    ranks = np.arange(len(roots)) - np.searchsorted(roots, roots)
    tables = [np.zeros((ranks.max() + 1, count)) for _ in columns]
    for table, values in zip(tables, columns, strict=True):
        table[ranks, roots] = values
    return tables
