"""The episodes that an estimate counts, in memory that does not grow with their number."""

from typing import NamedTuple

import numpy as np

from rsrl.audit.samplers.base import Draws
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes

MOST_ROWS = 400_000  # past it, neighbours among the better half are merged
KEPT_SCENARIOS = 20_000  # of the lowest returns
KEPT_FAILURES = 2000
RECORDS = 10
NO_SEED = -1  # of a row that its scenario and a seed do not replay


class Rows(NamedTuple):
    """Independent weighted episodes. A row that stands for several has their sums."""

    returns: Array
    weights: Array
    squares: Array  # of the weights
    failed: Array
    fatal: Array
    seeds: Array

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def times(self, factors: Array | float) -> "Rows":
        return self._replace(weights=self.weights * factors, squares=self.squares * factors**2)


class Kept(NamedTuple):
    """Some episodes in full: those with the lowest keys so far."""

    tapes: Tapes
    episodes: Episodes
    weights: Array
    keys: Array


class Tally:
    """One sampler's draws.

    Attributes:
        heaviest: the greatest weight that one can have.
        whole: False if it draws failures only.
        unsteered: whether it meets failures from white noise alone only in its plain share.
        effort, count: their total effort, and their number.
        worst, worst_failures: the lowest returns, among all and among the failed.
    """

    def __init__(
        self, heaviest: float, rng: np.random.Generator, whole: bool = True, unsteered: bool = False
    ) -> None:
        self.heaviest, self._rng, self.whole, self.unsteered = heaviest, rng, whole, unsteered
        self.effort, self.count, self.diverged = 0.0, 0, 0
        self.worst: Kept | None = None
        self.worst_failures: Kept | None = None
        self._failures: Kept | None = None
        self._parts: list[tuple[Rows, Array]] = []
        self._weight, self._metrics = 0.0, dict[str, float]()
        self.hits = np.zeros(3)  # the failures' weights: their sum, that of squares, the largest

    def add(self, draws: Draws) -> None:
        tapes, done, weights, effort = draws
        failed, first = done.failed, not self.count
        if failed.any():
            own = Kept(tapes[failed], done[failed], weights[failed], done.returns[failed])
            self.worst_failures = lowest(self.worst_failures, own, RECORDS)
            keys = self._rng.random(len(own.keys)) / np.maximum(own.weights, 1e-300)
            self._failures = lowest(self._failures, own._replace(keys=keys), KEPT_FAILURES + 1)
            self.hits[:2] += own.weights.sum(), own.weights @ own.weights
            self.hits[2] = max(self.hits[2], own.weights.max())
        if len(done):
            self.worst = lowest(self.worst, Kept(tapes, done, weights, done.returns), RECORDS)
        names = done.metrics if first else [x for x in self._metrics if x in done.metrics]
        self._metrics = {x: self._metrics.get(x, 0) + done.metrics[x] @ weights for x in names}
        seeds = np.where(tapes.steered, NO_SEED, tapes.seeds)
        rows = Rows(done.returns, weights, weights**2, failed, done.fatal, seeds)
        self._parts.append((rows, tapes.scenarios))
        self.effort, self.count = self.effort + effort, self.count + len(done)
        self._weight, self.diverged = (
            self._weight + weights.sum(),
            self.diverged + int(done.diverged.sum()),
        )
        if sum(len(z) for _, z in self._parts) > 2 * KEPT_SCENARIOS:
            self.sorted()

    @property
    def plain(self) -> bool:
        return self.heaviest == 1

    @property
    def heavy_hits(self) -> Array:
        """The weights of the failures that are kept, which the heaviest are among."""
        return self._failures.weights if self._failures else np.zeros(0)

    @property
    def metrics(self) -> dict[str, float]:
        return {name: float(total / self._weight) for name, total in self._metrics.items()}

    def sorted(self) -> tuple[Rows, Array]:
        """The rows, worst first, and the scenarios of the first ones."""
        rows, scenarios = in_order(self._parts)
        self._parts = [(_merged(rows) if len(rows.returns) > MOST_ROWS else rows, scenarios)]
        return self._parts[0]

    def failures(self) -> Kept | None:
        """A weighted sample of the failures, by Duffield, Lund and Thorup's priority sampling."""
        if (kept := self._failures) is None or len(kept.keys) <= KEPT_FAILURES:
            return kept
        weights = np.maximum(kept.weights, 1 / kept.keys[-1])
        return Kept(kept.tapes[:-1], kept.episodes[:-1], weights[:-1], kept.keys[:-1])


def in_order(parts: list[tuple[Rows, Array]]) -> tuple[Rows, Array]:
    """Join rows, each with the scenarios of its first ones, and put the worst first."""
    rows = Rows(*map(np.concatenate, zip(*(part for part, _ in parts), strict=True)))
    known = np.concatenate([np.arange(len(part.returns)) < len(z) for part, z in parts])
    order = np.argsort(rows.returns, kind="stable")
    first = order[: min(np.argmin(np.append(known[order], False)), KEPT_SCENARIOS)]
    return rows.take(order), np.concatenate([z for _, z in parts])[np.cumsum(known)[first] - 1]


def lowest(known: Kept | None, new: Kept, count: int) -> Kept:
    """Of both, those with the lowest keys, in that order."""

    def first(kept: Kept) -> Kept:
        rows = np.argsort(kept.keys, kind="stable")[:count]
        return Kept(*(column[rows] for column in kept))  # type: ignore[arg-type]

    if known is None:
        return first(new)
    new = first(new)
    tapes, episodes = (
        Tapes.join([known.tapes, new.tapes]),
        Episodes.join([known.episodes, new.episodes]),
    )
    weights, keys = np.append(known.weights, new.weights), np.append(known.keys, new.keys)
    return first(Kept(tapes, episodes, weights, keys))


def _merged(rows: Rows) -> Rows:
    """Past the worst rows, merge neighbours in fours: the failed with the failed."""
    kept, rest = rows.take(slice(MOST_ROWS // 2)), rows.take(slice(MOST_ROWS // 2, None))
    parts = [kept]
    for part in (rest.take(rest.failed), rest.take(~rest.failed)):
        starts = np.arange(0, len(part.returns), 4)
        sums = part.weights, part.squares, part.weights * part.returns
        weights, squares, totals = (np.add.reduceat(x, starts) for x in sums)
        returns = np.divide(totals, weights, out=part.returns[starts], where=weights > 0)
        seeds = np.full(len(starts), NO_SEED)
        parts.append(
            Rows(returns, weights, squares, part.failed[starts], part.fatal[starts], seeds)
        )
    return in_order([(part, np.zeros(0)) for part in parts])[0]
