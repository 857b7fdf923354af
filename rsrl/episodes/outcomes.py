"""How a batch of episodes went, as columns with a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.sources import Census
from rsrl.draws.tape import Tapes


class Trace(NamedTuple):
    """States on the way, a row each: whose it is, and after how many steps."""

    roots: Array
    steps: Array
    states: Array

    @classmethod
    def join(cls, parts: Sequence["Trace"]) -> "Trace":
        """In the order of the roots, so that it does not matter how they were batched."""
        if not (parts := [part for part in parts if len(part.roots)]):
            return UNTRACED
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return cls(*(column[order] for column in columns))


UNTRACED = Trace(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)))


class Running(NamedTuple):
    """The first fields of ``Episodes``, for those that have not ended; and what a score sees."""

    roots: Array
    shares: Array
    branches: Array
    returns: Array
    discounted: Array
    totals: Array
    squares: Array
    failed_at: Array
    states: Array

    @classmethod
    def start(cls, tapes: Tapes, width: int) -> Self:
        n = len(tapes)
        (returns, discounted), (totals, squares) = np.zeros((2, n)), np.zeros((2, n, width))
        sums = returns, discounted, totals, squares
        return cls(
            np.arange(n), np.ones(n), tapes.branches, *sums, np.zeros(n, int), np.zeros((n, 0))
        )

    def take(self, rows: Array) -> "Running":
        return Running(*(column.take(rows, axis=0) for column in self))


@dataclass
class Episodes:
    """Finished episodes, in the order of their roots. A diverged one has failed."""

    roots: Array  # the tape that each began as; splitting drops some, and repeats others
    shares: Array  # of that root; 1 without splitting
    branches: Array  # as on a tape: where it parted from its root
    returns: Array
    discounted: Array
    totals: Array  # of the observations' deviations,
    squares: Array  # and of their squares
    failed_at: Array  # the first step that failed, counted from 1; else 0
    fatal: Array  # the episode ended in its failure
    diverged: Array
    steps: Array
    endings: Array  # an ``Ending`` for each, which a failure overrules
    margin: Array  # the least; NaN where the back end does not know it
    count: int  # of the tapes
    draws: int = 0  # the most that a step took from a tape
    metrics: dict[str, Array] = field(default_factory=dict)
    trace: Trace = UNTRACED
    census: Census = field(default_factory=Census)  # what they drew from an addressed tape

    @classmethod
    def of(cls, columns: Sequence[Array], count: int) -> Self:
        """From the columns up to ``endings``, in any order of rows."""
        done = cls(*columns, np.full(len(columns[0]), np.nan), count)  # type: ignore[call-arg, arg-type]
        return done[np.argsort(done.roots, kind="stable")]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Batches in a row, with their roots numbered on."""
        *firsts, count = np.cumsum([0, *(part.count for part in parts)]).tolist()
        columns = {x: np.concatenate([vars(part)[x] for part in parts]) for x in parts[0]._columns}
        columns["roots"] += np.repeat(firsts, [len(part) for part in parts])
        shared = [key for key in parts[0].metrics if all(key in part.metrics for part in parts)]
        traces = zip((part.trace for part in parts), firsts, strict=True)
        return cls(
            **columns,
            count=count,
            draws=max(part.draws for part in parts),
            metrics={key: np.concatenate([part.metrics[key] for part in parts]) for key in shared},
            trace=Trace.join([x._replace(roots=x.roots + first) for x, first in traces]),
            census=reduce(Census.merged, [part.census for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.roots)

    def __getitem__(self, rows: Array | slice) -> Self:
        columns = {name: vars(self)[name][rows] for name in self._columns}
        return replace(self, **columns, metrics={k: x[rows] for k, x in self.metrics.items()})

    def between(self, first: int, end: int) -> Self:
        """Some of a batch that was not split, as if they had run alone."""
        part, (roots, *others) = self[first:end], self.trace
        traced = slice(*np.searchsorted(roots, [first, end]))
        trace = Trace(roots[traced] - first, *(column[traced] for column in others))
        return replace(part, roots=part.roots - first, count=len(part), trace=trace)

    def tapes(self, roots: Tapes) -> Tapes:
        """The tapes that replay these episodes, given those that they began as."""
        return replace(roots[self.roots], branches=self.branches)

    @property
    def failed(self) -> Array:
        return (self.failed_at > 0) | self.diverged

    @property
    def _columns(self) -> list[str]:
        return [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]


def at_worst(returns: Array, diverged: Array) -> Array:
    """Give diverged episodes the lowest return of all, so that blowing up never pays."""
    return np.where(diverged, returns.min(initial=np.inf), returns)
