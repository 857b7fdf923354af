"""Figures of weighted episodes, with intervals that allow for skew and for what was not seen.

Weights here are probabilities: a figure's mean is the sum of its values times them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from rsrl.audit.tally import Rows
from rsrl.core.checks import Array
from rsrl.core.results import Z95
from rsrl.risk.sample import tail_threshold
from rsrl.risk.sampling.tally import gamma_quantile

Interval = tuple[float, float]
UNSEEN = -math.log(0.025)  # how many of a kind to expect, at most, when none was seen
FEWEST = 10  # effective episodes: with fewer, a figure is off by two in one run of twenty
FEWEST_FOR_SHAPE = 5
HEAVIEST = 6.0  # at a shape of 0.86; no sample tells that from an infinite mean


class Figure(NamedTuple):
    """An estimate, its 95% interval, and the effective number of episodes that it rests on."""

    value: float
    interval: Interval
    ess: float


def gamma_interval(total: float, variance: float, largest: float, tail: float = 0.025) -> Interval:
    """For a sum of rare positive terms. Its top allows for one more of the largest.

    Fay and Feuer, "Confidence intervals for directly standardized rates" (1997).
    """
    high = gamma_quantile(total + largest, math.sqrt(variance + largest**2), 1 - tail)
    return float(gamma_quantile(total, math.sqrt(variance), tail)), float(high)


def heaviness(terms: Array) -> float:
    """How many times the largest of these terms the unseen larger ones may add up to; at least 1.

    That is ``k / (1 - k)`` under a Pareto tail of shape ``k``, which is fitted to the largest by
    Hill's estimator. After Vehtari et al., "Pareto Smoothed Importance Sampling".
    """
    count = int(min(len(terms) / 5, 3 * math.sqrt(len(terms))))
    if count < FEWEST_FOR_SHAPE:
        return 1.0
    top = np.sort(terms)[-count - 1 :]
    shape = np.log(top[1:] / top[0]).mean() if top[0] else 1.0
    return float(np.clip(shape / max(1 - shape, 1e-9), 1, HEAVIEST))


def binomial_interval(rate: float, size: float) -> Interval:
    """Clopper and Pearson's."""
    hits, misses = rate * size, (1 - rate) * size
    low = betaincinv(hits, misses + 1, 0.025) if hits else 0.0
    high = betaincinv(hits + 1, misses, 0.975) if misses else 1.0
    return float(low), float(high)


def rare_rate(total: float, squares: float, largest: float, heaviest: float, hits: Array) -> Figure:
    """From the sum of the hits' weights, that of their squares, and the largest of them.

    Args:
        heaviest: the greatest weight that an episode can have.
        hits: the weights of at least the heavier hits, in any unit.
    """
    ess, heaviest = squares and total**2 / squares, max(largest, heaviest)
    # A few hits say little of the weights of others: one light hit must bound no more than none.
    trust = min(max((ess - 1) / (FEWEST - 1), 0.0), 1.0)
    unseen = max(largest * heaviness(hits), largest**trust * heaviest ** (1 - trust))
    low, high = gamma_interval(total, squares, min(unseen, heaviest))
    return Figure(min(total, 1.0), (min(low, 1.0), min(high, 1.0)), ess)


def common_rate(events: Array, rows: Rows) -> Figure:
    """The self-normalised rate, with the interval of a plain sample that has the same error."""
    total = rows.weights.sum()
    rate = float(rows.weights[events].sum() / total) if not events.all() else 1.0
    variance = rows.squares @ (events - rate) ** 2 / total**2
    size = rate * (1 - rate) / variance if 0 < rate < 1 else total**2 / rows.squares.sum()
    return Figure(rate, binomial_interval(rate, size), rate * size)


def mean_of(values: Array, rows: Rows, heaviest: float) -> Figure:
    """The self-normalised mean. Values that are all alike may yet have a rare exception."""
    mean = float(values[0] + np.average(values - values[0], weights=rows.weights))
    unit = float(np.abs(values - mean).max())  # so that squares neither overflow nor vanish
    total = rows.weights.sum()
    size = total**2 / rows.squares.sum()
    half = UNSEEN * heaviest * reach(values)
    if unit:
        variance = rows.squares @ ((values - mean) / unit) ** 2 * size / max(size - 1, 1)
        half = Z95 * unit * math.sqrt(variance) / total
    return Figure(mean, (mean - half, mean + half), size)


def lower_tail(
    rows: Rows, rho: float, normalised: bool, heaviest: float, fall: float | None
) -> tuple[float, Figure]:
    """The value at risk, and ``CVaR = VaR - E[(VaR - return)+] / rho``.

    Args:
        normalised: the weights were divided by their sum.
        heaviest: the greatest weight that an episode can have.
        fall: the return of a failure, if there can be one and the rows have none.
    """
    threshold = -tail_threshold(-rows.returns, rows.weights * len(rows.weights), rho)
    excess = np.maximum(threshold - rows.returns, 0)
    unseen = tail_loss(UNSEEN * heaviest, fall, threshold, rho)
    if not (unit := float(excess.max())):  # an atom
        unseen = unseen or min(UNSEEN * heaviest / rho, 1) * reach(rows.returns)
        interval = threshold - unseen, threshold
        tied = rows.take(rows.returns == threshold)
        ess = min(rho, tied.weights.sum()) * tied.weights.sum() / tied.squares.sum()
        return threshold, Figure(threshold, interval, float(ess))
    excess /= unit
    total = float(rows.weights @ excess)
    variance = float(rows.squares @ (excess - total * normalised) ** 2)
    terms = (excess * rows.squares / np.maximum(rows.weights, 1e-300))[excess > 0]
    largest = float(terms.max()) * heaviness(terms)
    low, high = (threshold - unit * x / rho for x in gamma_interval(total, variance, largest)[::-1])
    inside = rows.take(excess > 0)
    ess = float(inside.weights.sum() ** 2 / (inside.squares.sum() or 1))
    cvar = threshold - unit * total / rho
    return threshold, Figure(cvar, (cvar - math.hypot(cvar - low, unseen), high), ess)


def tail_loss(mass: float, fall: float | None, value_at_risk: float, rho: float) -> float:
    """The most that this mass of missed failures, each of return ``fall``, takes from a CVaR."""
    return 0.0 if fall is None else min(mass / rho, 1) * max(value_at_risk - fall, 0)


def reach(values: Array) -> float:
    """How far off an unseen value is taken to be: as far as the seen ones spread, or as 0 is."""
    return float(np.ptp(values) or abs(values[0]) or 1.0)
