"""Factors: values that are drawn once an episode, and the failure rate against each."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from rsrl.core.checks import Array
from rsrl.core.wording import rough_percent
from rsrl.explain.labels import Label
from rsrl.risk.sample import effective_size
from rsrl.sampling.intervals import Interval, binomial_interval

MOST_VALUES = 6  # of a factor that is shown value by value
BINS = 5  # into which any other is divided, with as many of the ordinary episodes in each
FEWEST_ORDINARY = 2 * BINS
MIDDLE = 0.05, 0.5, 0.95


class Level(NamedTuple):
    """The failure rate at one value of a factor, or in one range of them."""

    words: str
    rate: float
    interval: Interval


@dataclass(frozen=True)
class Factor:
    """The failure rate against a value that is drawn once an episode.

    Attributes:
        source: the name of what draws it.
        levels: in rising order of the value.
        by_value: whether each level is one value, and not a range.
        elsewhere: all levels together but the worst.
    """

    source: str
    label: Label
    levels: tuple[Level, ...]
    by_value: bool
    elsewhere: Level

    @property
    def is_steep(self) -> bool:
        """Whether its worst level fails at least twice as often as the others."""
        return max(level.rate for level in self.levels) >= 2 * self.elsewhere.rate


class Contrast(NamedTuple):
    """One value in some failures, with their weights, and in episodes that did not fail."""

    label: Label
    failures: Array
    weights: Array
    ordinary: Array

    @classmethod
    def of(cls, label: Label, failures: Array, weights: Array, ordinary: Array) -> "Contrast":
        """Without the episodes whose value is not known."""
        known = np.isfinite(failures)
        return cls(label, failures[known], weights[known], ordinary[np.isfinite(ordinary)])

    def deviates(self) -> tuple[float, float]:
        """Rank tests of the failures' level and of their spread, as standard normals."""
        count = len(self.failures)
        if not count or not len(self.ordinary):
            return 0.0, 0.0
        both = np.sort(values := np.concatenate([self.failures, self.ordinary]))
        ranks = (both.searchsorted(values) + both.searchsorted(values, "right")) / len(both) - 1
        noise = (1 / effective_size(self.weights) + 1 / len(self.ordinary)) ** 0.5
        level, spread = (
            (np.average(x[:count], weights=self.weights) - x[count:].mean()) / (x.std() * noise)
            if x.std() > 1e-9
            else 0.0
            for x in (ranks, np.abs(ranks))
        )
        return float(level), float(spread)

    @property
    def strength(self) -> float:
        return max(map(abs, self.deviates()))

    def quantiles(self) -> Array:
        """The failures' 5%, 50% and 95% points."""
        order = np.argsort(self.failures)
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        return self.failures[order][shares.searchsorted(MIDDLE).clip(0, len(order) - 1)]

    def in_words(self) -> str:
        """What the value is in the failures, beside what it usually is."""
        label, (low, middle, high), (level, spread) = self.label, self.quantiles(), self.deviates()
        usual = np.quantile(self.ordinary, MIDDLE, method="nearest")
        if label.words:
            values, weights = self.failures, self.weights
            common = max(np.unique(values), key=lambda x: weights[values == x].sum())
            share = np.average(values == common, weights=weights)
            return (
                f"{label.name} is {label.amount(common)} in {rough_percent(share)} of them, "
                f"against {rough_percent(np.mean(self.ordinary == common))} usually"
            )
        others = f"where it is usually {typical(label, *usual)}"
        if spread > abs(level) and low < usual[1] < high:
            return f"{label.name} is far out on either side ({label.span(low, high)}), {others}"
        return f"{label.name} is typically {typical(label, low, middle, high)}, {others}"


def typical(label: Label, low: float, middle: float, high: float) -> str:
    """A median, and the range around it if there is one."""
    if label.number(low) == label.number(high):
        return label.amount(middle)
    return f"{label.amount(middle)} ({label._replace(unit='').span(low, high)})"


def strongest(contrasts: list[Contrast]) -> tuple[int, float]:
    """The first of those that differ most, and the chance that any would differ so by luck."""
    strengths = np.round([contrast.strength for contrast in contrasts], 6)
    varying = sum(x > 0 for x in strengths)
    return int(strengths.argmax()), min(4 * float(ndtr(-strengths.max())) * max(varying, 1), 1)


def factor_of(source: str, contrast: Contrast, rate: float) -> Factor | None:
    """By Bayes' rule, from the values in all kinds of failure. None if it does not vary."""
    label, failures, weights, ordinary = contrast
    values = np.unique(np.concatenate([failures, ordinary]))
    if len(values) < 2 or not len(failures) or len(ordinary) < FEWEST_ORDINARY:
        return None
    if by_value := len(values) <= MOST_VALUES or bool(label.words):
        edges, words = values[1:], [label.amount(x) for x in values]
    else:
        edges = np.unique(np.quantile(ordinary, np.arange(1, BINS) / BINS, method="higher"))
        edges = edges[edges > values[0]] if edges[-1] > values[0] else values[1:2]
        words = [f"under {label.amount(edges[0])}", *(label.span(*x) for x in pairwise(edges))]
        words.append(f"{label.amount(edges[-1])} or more")
    size = effective_size(weights)
    hits = np.bincount(edges.searchsorted(failures, "right"), weights, len(words))
    misses = np.bincount(edges.searchsorted(ordinary, "right"), minlength=len(words))
    odds = rate / size / (max(1 - rate, 1e-12) / len(ordinary))  # 1 if no episode is left out

    def level(text: str, hit: float, miss: int) -> Level:
        share = min(hit / (hit + miss), 1.0)
        shares = share, *binomial_interval(share, hit + miss)
        value, low, high = (odds * x / (odds * x + 1 - x) for x in shares)
        return Level(text, float(value), (float(low), float(high)))

    hits = hits * size / weights.sum()
    levels = tuple(map(level, words, hits, misses))
    others = np.arange(len(levels)) != np.argmax([x.rate for x in levels])
    elsewhere = level("otherwise", hits[others].sum(), misses[others].sum())
    return Factor(source, label, levels, by_value, elsewhere)


def rates_in_words(factor: Factor) -> str:
    """The failure rate at each value; or for a range, at the worst level and elsewhere."""
    worst, *others = sorted(factor.levels, key=lambda level: -level.rate)

    def rate(level: Level) -> str:
        if level.rate == 1 and level.interval[0] < 0.9:
            return f"at least {rough_percent(level.interval[0])}"
        return (
            rough_percent(level.rate) if level.rate else f"under {rough_percent(level.interval[1])}"
        )

    rest = [f"{rate(level)} when it is {level.words}" for level in others]
    if not factor.by_value or len(others) >= MOST_VALUES:
        rest = [f"{rate(factor.elsewhere)} otherwise"]
    rates = ", ".join([f"{rate(worst)} when {factor.label.name} is {worst.words}", *rest[:-1]])
    return f"The failure rate is {rates}, and {rest[-1]}."
