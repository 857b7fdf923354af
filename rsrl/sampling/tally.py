"""The episodes that an estimate counts, in memory that does not grow with their number."""

from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.envs.endings import Ending, Endings
from rsrl.episodes.outcomes import Episodes
from rsrl.sampling.config import LIMITS
from rsrl.sampling.space import Batch
from rsrl.sampling.weighted import NO_SEED, Rows


class Kept(NamedTuple):
    """Some episodes in full: those with the lowest keys so far."""

    tapes: Tapes
    episodes: Episodes
    weights: Array
    keys: Array


class Tally:
    """Merges one sampler's batches.

    Attributes:
        effort, count: their total effort, and their episodes.
        worst, worst_failures: the lowest returns, among all and among the failed.
        endings: how its episodes ended, unweighted.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.effort, self.count, self.diverged = 0.0, 0, 0
        self.endings = Endings()
        self.worst: Kept | None = None
        self.worst_failures: Kept | None = None
        self._failures: Kept | None = None
        self._parts: list[tuple[Rows, Tapes]] = []
        self._weight, self._metrics = 0.0, dict[str, float]()

    def add(self, batch: Batch) -> None:
        tapes, done, weights, effort, *_ = batch
        failed, first = done.failed, not self.count
        if failed.any():
            own = Kept(tapes[failed], done[failed], weights[failed], done.returns[failed])
            self.worst_failures = lowest(self.worst_failures, own, LIMITS.records)
            keys = self._rng.random(len(own.keys)) / np.maximum(own.weights, 1e-300)
            self._failures = lowest(self._failures, own._replace(keys=keys), LIMITS.failures + 1)
        if len(done):
            self.worst = lowest(
                self.worst, Kept(tapes, done, weights, done.returns), LIMITS.records
            )
        names = done.metrics if first else [x for x in self._metrics if x in done.metrics]
        self._metrics = {x: self._metrics.get(x, 0) + done.metrics[x] @ weights for x in names}
        bare = Tapes.of(tapes.scenarios, tapes.seeds, sources=tapes.sources)
        self._parts.append((rows_of(batch), bare))
        self.effort += effort
        self.count += len(done)
        self.endings = self.endings.merged(Endings.of(done.endings, failed, done.steps))
        self.diverged += int(done.diverged.sum())
        self._weight += weights.sum()
        if sum(len(kept) for _, kept in self._parts) > 2 * LIMITS.scenarios:
            self.sorted()

    @property
    def failed(self) -> int:
        return self.endings.counts[Ending.FAILED]

    @property
    def metrics(self) -> dict[str, float]:
        return {name: float(total / self._weight) for name, total in self._metrics.items()}

    def sorted(self) -> tuple[Rows, Tapes]:
        """The rows, worst first, with probabilities for weights; and the first ones' scenarios."""
        rows, tapes = in_order(self._parts)
        self._parts = [(_merged(rows) if len(rows.returns) > LIMITS.rows else rows, tapes)]
        return self._parts[0][0].times(1 / self.effort), tapes

    def failures(self) -> Kept | None:
        """A weighted sample of the failures, by Duffield, Lund and Thorup's priority sampling."""
        if (kept := self._failures) is None or len(kept.keys) <= LIMITS.failures:
            return kept
        weights = np.maximum(kept.weights, 1 / kept.keys[-1])
        return Kept(kept.tapes[:-1], kept.episodes[:-1], weights[:-1], kept.keys[:-1])


def rows_of(batch: Batch) -> Rows:
    tapes, done, weights, *_ = batch
    seeds = np.where(tapes.steered, NO_SEED, tapes.seeds)
    return Rows(done.returns, weights, weights**2, done.failed, done.fatal, seeds)


def in_order(parts: list[tuple[Rows, Tapes]]) -> tuple[Rows, Tapes]:
    """Join rows, each with the tapes of its first ones, and put the worst first."""
    rows = Rows.join(*(part for part, _ in parts))
    known = np.concatenate([np.arange(len(part.returns)) < len(tapes) for part, tapes in parts])
    order = np.argsort(rows.returns, kind="stable")
    first = order[: min(np.argmin(np.append(known[order], False)), LIMITS.scenarios)]
    return rows.take(order), Tapes.join([tapes for _, tapes in parts])[np.cumsum(known)[first] - 1]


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
    half = LIMITS.rows // 2
    kept, rest = rows.take(slice(half)), rows.take(slice(half, None))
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
    rows = Rows.join(*parts)
    return rows.take(np.argsort(rows.returns, kind="stable"))
