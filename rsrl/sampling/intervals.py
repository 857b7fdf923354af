"""The formulas of 95% intervals, which allow for skew and for what was not seen."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from rsrl.core.checks import Array
from rsrl.core.results import Z95
from rsrl.risk.sampling.tally import gamma_quantile
from rsrl.sampling.config import INTERVALS

Interval = tuple[float, float]
EACH_SIDE = 0.025
UNSEEN = -math.log(EACH_SIDE)  # how many of a kind to expect, at most, when none was seen


class Estimate(NamedTuple):
    """A value, its 95% interval, and the effective number of episodes that it rests on."""

    value: float
    interval: Interval
    ess: float

    @property
    def z(self) -> float:
        """Its distance from 0 in standard errors, as the interval's arm towards 0 tells them."""
        value, (low, high) = self.value, self.interval
        if arm := value - low if value > 0 else high - value:
            return Z95 * value / arm
        return math.copysign(math.inf, value) if value else 0.0

    def reaching(self, *values: float) -> "Estimate":
        """With an interval that holds these values too."""
        ends = *self.interval, *values
        return self._replace(interval=(float(min(ends)), float(max(ends))))


def gamma_interval(
    total: float, variance: float, largest: float, tail: float = EACH_SIDE
) -> Interval:
    """For a sum of rare positive terms. Its top allows for one more of the largest.

    Fay and Feuer, "Confidence intervals for directly standardized rates" (1997).
    """
    high = gamma_quantile(total + largest, math.sqrt(variance + largest**2), 1 - tail)
    return float(gamma_quantile(total, math.sqrt(variance), tail)), float(high)


def heaviness(terms: Array) -> float:
    """How many times the largest of these terms the unseen larger ones may add up to; at least 1.

    That is ``k / (1 - k)`` under a Pareto tail of shape ``k``, which Hill's estimator fits to as
    many of the largest as Vehtari et al. use in "Pareto Smoothed Importance Sampling".
    """
    count = int(min(len(terms) / 5, 3 * math.sqrt(len(terms))))
    if 2 * count < INTERVALS.fewest:
        return 1.0
    top = np.sort(terms)[-count - 1 :]
    shape = np.log(top[1:] / top[0]).mean() if top[0] else 1.0
    return float(np.clip(shape / max(1 - shape, 1e-9), 1, INTERVALS.heaviest_tail))


def binomial_interval(rate: float, size: float) -> Interval:
    """Clopper and Pearson's."""
    hits, misses = rate * size, (1 - rate) * size
    low = betaincinv(hits, misses + 1, EACH_SIDE) if hits else 0.0
    high = betaincinv(hits + 1, misses, 1 - EACH_SIDE) if misses else 1.0
    return float(low), float(high)


def reach(values: Array) -> float:
    """How far off an unseen value is taken to be: as far as the seen ones spread, or as 0 is."""
    return float(np.ptp(values) or abs(values[0]) or 1.0)
