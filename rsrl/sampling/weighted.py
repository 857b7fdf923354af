"""The weighted sample, which gives every figure of an audit and every interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.core.results import Z95
from rsrl.risk.sample import tail_threshold
from rsrl.sampling.config import INTERVALS
from rsrl.sampling.intervals import (
    UNSEEN,
    Estimate,
    binomial_interval,
    gamma_interval,
    heaviness,
    reach,
)

NO_SEED = -1  # of a row that its scenario and a seed do not replay


class Rows(NamedTuple):
    """Independent weighted episodes. A row that stands for several has their sums."""

    returns: Array
    weights: Array
    squares: Array  # of the weights
    failed: Array
    fatal: Array
    seeds: Array

    @classmethod
    def join(cls, *parts: "Rows") -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def times(self, factors: Array | float) -> "Rows":
        return self._replace(weights=self.weights * factors, squares=self.squares * factors**2)

    @property
    def own_weights(self) -> Array:
        """The typical weight of one of each row's episodes."""
        return self.squares / np.maximum(self.weights, 1e-300)


class Count(NamedTuple):
    """How many of so many Monte Carlo episodes met an event."""

    hits: int
    episodes: int

    @property
    def rate(self) -> Estimate:
        if not self.episodes:
            return Estimate(0.0, (0.0, 1.0), 0.0)
        rate = self.hits / self.episodes
        return Estimate(rate, binomial_interval(rate, self.episodes), float(self.hits))


@dataclass(frozen=True)
class WeightedSample:
    """Episodes whose weights are unbiased estimates of probabilities.

    Attributes:
        max_weight: the greatest weight that an episode could have had.
        monte_carlo: the failures among the audit's Monte Carlo episodes, here or elsewhere.
        steered: False if every row is a Monte Carlo episode.
        doubted: whether there may be failures that only Monte Carlo could have met.
        failure_return: the usual return of a failure, for a sample that holds none.
    """

    rows: Rows
    max_weight: float
    monte_carlo: Count
    steered: bool = False
    doubted: bool = False
    failure_return: float | None = None

    def bound(self) -> float:
        """The top of the failure rate's interval from the Monte Carlo episodes alone."""
        return self.monte_carlo.rate.interval[1]

    def rate(self, event: Array | None = None, counted: Count | None = None) -> Estimate:
        """The chance of a failure; or of another ``event``, which Monte Carlo has ``counted``.

        The weights speak only for the kinds of event that they have met. So where they rest on
        few episodes, or are doubted, the interval ends where Monte Carlo's does.
        """
        rows = self.rows
        event, counted = rows.failed if event is None else event, counted or self.monte_carlo
        if not self.steered:
            return counted.rate
        total, variance = float(rows.weights @ event), float(rows.squares @ event)
        ess, bound = variance and total**2 / variance, counted.rate.interval[1]
        if total > INTERVALS.common:  # then the misses tell as much as the hits
            return self._common_rate(event)
        hits = rows.own_weights[event]
        largest = min(hits.max(initial=0) * heaviness(hits), self.max_weight)
        low, high = gamma_interval(total, variance, largest)
        if ess < INTERVALS.fewest and bound > total:
            high = bound
        elif self.doubted:
            high = max(high, bound)
        return Estimate(total, (low, min(high, 1.0)), ess)

    def mean(self) -> Estimate:
        """The mean return."""
        return self._allowing_for_failures(lambda sample: sample._mean(sample.rows.returns))

    def cvar(self, rho: float) -> Estimate:
        """The mean of the lowest returns, which have the mass ``rho``."""
        return self.mean() if rho == 1 else self._allowing_for_failures(lambda x: x._cvar(rho))

    def value_at_risk(self, rho: float) -> float:
        rows = self.normalised().rows
        return -tail_threshold(-rows.returns, rows.weights * len(rows.weights), rho)

    def normalised(self) -> Self:
        """With weights that sum to 1: the failures have their rate, and the others the rest."""
        return self.at_rate(self.rate().value) if self.steered else self

    def at_rate(self, rate: float) -> Self:
        """The sample as it would be if failures had this chance."""
        rows = self.rows
        if rate and self.failure_return is not None and not rows.weights @ rows.failed:
            unseen = self.failure_return, 1.0, 1.0, True, True, NO_SEED
            rows = Rows.join(rows, Rows(*(np.array([x]) for x in unseen)))
        sums = np.bincount(rows.failed, rows.weights, 2)
        wanted = np.array([1 - rate, rate] if sums.all() else [1.0, 1.0])
        return replace(self, rows=rows.times((wanted / np.where(sums, sums, 1))[1 * rows.failed]))

    def _allowing_for_failures(self, figure: Callable[["WeightedSample"], Estimate]) -> Estimate:
        """A figure whose interval allows for as many failures, and as few, as the rate's does."""
        ends = (figure(self.at_rate(end)).value for end in self.rate().interval)
        return figure(self.normalised()).reaching(*ends)

    def _common_rate(self, event: Array) -> Estimate:
        """The self-normalised rate, with the interval of a count that has the same error."""
        rows, total = self.rows, self.rows.weights.sum()
        rate = 1.0 if event.all() else float(rows.weights[event].sum() / total)
        variance = rows.squares @ (event - rate) ** 2 / total**2
        size = rate * (1 - rate) / variance if 0 < rate < 1 else total**2 / rows.squares.sum()
        return Estimate(rate, binomial_interval(rate, size), rate * size)

    def _mean(self, values: Array) -> Estimate:
        """Of normalised weights. Values that are all alike may yet have a rare exception."""
        rows = self.rows
        mean = float(values[0] + np.average(values - values[0], weights=rows.weights))
        size = rows.weights.sum() ** 2 / rows.squares.sum()
        half = UNSEEN * self.max_weight * reach(values)
        if unit := float(np.abs(values - mean).max()):  # so that squares do not overflow or vanish
            variance = rows.squares @ ((values - mean) / unit) ** 2 * size / max(size - 1, 1)
            half = Z95 * unit * math.sqrt(variance)
        return Estimate(mean, (mean - half, mean + half), float(size))

    def _cvar(self, rho: float) -> Estimate:
        """``VaR - E[(VaR - return)+] / rho``, of normalised weights."""
        rows = self.rows
        level = -tail_threshold(-rows.returns, rows.weights * len(rows.weights), rho)
        excess = np.maximum(level - rows.returns, 0) * (rows.weights > 0)
        if not (unit := float(excess.max())):  # the tail lies within an atom
            unseen = min(UNSEEN * self.max_weight / rho, 1) * reach(rows.returns)
            tied = rows.take(rows.returns == level)
            ess = min(rho, tied.weights.sum()) * tied.weights.sum() / tied.squares.sum()
            return Estimate(level, (level - unseen, level), float(ess))
        excess /= unit
        total = float(rows.weights @ excess)
        variance = float(rows.squares @ (excess - total) ** 2)
        terms = (excess * rows.own_weights)[excess > 0]
        least, most = gamma_interval(total, variance, float(terms.max()) * heaviness(terms))
        inside = rows.take(excess > 0)
        ess = float(inside.weights.sum() ** 2 / (inside.squares.sum() or 1))
        value, low, high = (level - unit * x / rho for x in (total, most, least))
        return Estimate(value, (low, high), ess)


class PairedSample(NamedTuple):
    """Two policies' samples of the same episodes. Each figure is the second's less the first's.

    Attributes:
        monte_carlo: which rows are Monte Carlo episodes.
    """

    first: WeightedSample
    second: WeightedSample
    monte_carlo: Array

    def rate(self) -> Estimate:
        """Only the episodes that one policy fails and the other does not count towards it.

        Their two rates' intervals combine by Newcombe's square-and-add, which holds up at few.
        """
        (up, (up_low, up_high), _), (down, (down_low, down_high), _) = self._discordant()
        opposed = min(math.sqrt(up * down / max((1 - up) * (1 - down), 1e-300)), 1)

        def spread(a: float, b: float) -> float:
            return math.sqrt(a * a + b * b + 2 * opposed * a * b)

        change = self.second.rate().value - self.first.rate().value
        below, above = spread(up - up_low, down_high - down), spread(up_high - up, down - down_low)
        return Estimate(change, (change - below, change + above), math.nan)

    def mean(self) -> Estimate:
        return self.cvar(1.0)

    def cvar(self, rho: float) -> Estimate:
        """To first order a CVaR is the mean of ``-(VaR - return)+ / rho``, so its terms pair up."""

        def value(sample: WeightedSample, rate: float) -> float:
            moved = sample.at_rate(min(max(rate, 0), 1))
            return (moved._mean(moved.rows.returns) if rho == 1 else moved._cvar(rho)).value

        def difference(rates: Array) -> float:
            return value(self.second, rates[1]) - value(self.first, rates[0])

        both = self.first, self.second
        terms = [x.rows.returns for x in both]
        if rho < 1:
            terms = [np.minimum(x.rows.returns - x.value_at_risk(rho), 0) / rho for x in both]
        gaps = self.first._mean(terms[1] - terms[0])
        half = np.ptp(gaps.interval) / 2
        if not np.ptp(terms[1] - terms[0]):  # pairs that all agree may have an exception
            half = UNSEEN * self.first.max_weight * reach(np.concatenate(terms))
        change = difference(np.array([x.rate().value for x in both]))
        found = Estimate(change, (change - half, change + half), gaps.ess)
        return found.reaching(*map(difference, self._extreme_rates()))

    def _discordant(self) -> list[Estimate]:
        """The chances that only the second policy fails, and that only the first does."""
        first, second = self.first.rows.failed, self.second.rows.failed
        events = (self.second, second & ~first), (self.first, first & ~second)
        episodes = int(self.monte_carlo.sum())
        return [x.rate(y, Count(int(y[self.monte_carlo].sum()), episodes)) for x, y in events]

    def _extreme_rates(self) -> list[Array]:
        """Pairs of failure rates at the ends of their difference's interval, and of their own."""
        own = self.first.rate(), self.second.rate()
        rates, (up, down), change = (
            np.array([x.value for x in own]),
            self._discordant(),
            self.rate(),
        )
        pairs = []
        for side in (0, 1):
            moves = np.array([down.interval[1 - side] - down.value, up.interval[side] - up.value])
            wanted = change.interval[side] - change.value
            pairs.append(rates + moves * wanted / (moves[1] - moves[0] or 1))
            shared = min((x.interval[side] - x.value for x in own), key=abs)
            pairs.append(rates + shared)
        return pairs
