"""From the tallies of the frozen samplers to an audit's figures."""

from typing import NamedTuple

import numpy as np

from rsrl.audit.intervals import (
    UNSEEN,
    Figure,
    binomial_interval,
    common_rate,
    lower_tail,
    mean_of,
    rare_rate,
    tail_loss,
)
from rsrl.audit.samplers.choice import COMMON_FAILURES, LARGEST_WEIGHTED_RHO
from rsrl.audit.tally import Rows, Tally, in_order
from rsrl.core.checks import Array


class Estimates(NamedTuple):
    """The figures, and the rows behind them, whose weights are probabilities."""

    mean: Figure
    value_at_risk: float
    cvar: Figure
    rate: Figure
    rows: Rows
    scenarios: Array


def failure_rate(tally: Tally) -> Figure:
    total, squares, largest = tally.hits / tally.effort ** np.array([1, 2, 1])
    if tally.plain:
        rate = round(tally.hits[0]) / tally.count
        return Figure(rate, binomial_interval(rate, tally.count), tally.hits[0])
    if total > COMMON_FAILURES and tally.whole:  # then the misses tell as much as the hits
        rows = tally.sorted()[0]
        return common_rate(rows.failed, rows)
    return weighted_rate(total, squares, largest, tally.heavy_hits, tally)


def weighted_rate(
    total: float, squares: float, largest: float, hits: Array, tally: Tally
) -> Figure:
    """``rare_rate`` for events among this tally's episodes, with room for its blind spot."""
    rate = rare_rate(total, squares, largest, tally.heaviest / tally.effort, hits)
    return rate._replace(interval=(rate.interval[0], max(rate.interval[1], blind_spot(tally))))


def blind_spot(tally: Tally) -> float:
    """The bound on failures from white noise alone, where that is not steered; else 0."""
    return min(UNSEEN * tally.heaviest / tally.effort, 1.0) * tally.unsteered


def estimate(whole: Tally, split: Tally | None, rho: float, fall: float | None) -> Estimates:
    """With splitting, the failures come from that, and the other episodes from ``whole``.

    Args:
        fall: the usual return of a failure, if the search met any.
    """
    rate, (rows, scenarios) = failure_rate(split or whole), whole.sorted()
    rows = rows.times(1 / whole.effort)
    if split:
        own, z = split.sorted()
        sound = rows.take(~rows.failed), scenarios[~rows.failed[: len(scenarios)]]
        rows, scenarios = in_order([sound, (own.times(1 / split.effort), z)])
    normalised = whole.plain or rho > LARGEST_WEIGHTED_RHO or rate.value > COMMON_FAILURES
    if normalised and (split or not whole.plain):
        rows = _summing_to_one(rows, rate.value)
    heaviest = whole.heaviest / whole.effort
    mean = mean_of(rows.returns, rows, heaviest)
    unseen = None if rows.failed.any() else fall
    value_at_risk, cvar = lower_tail(rows, rho, normalised, heaviest, unseen)
    if rate.value and (split or not whole.plain):  # its interval may leave room for many more
        usual = float(np.average(rows.returns, weights=rows.weights * rows.failed))
        missed = float(rate.interval[1] - rate.value)
        lowest = cvar.value - tail_loss(missed, usual, value_at_risk, rho)
        cvar = cvar._replace(interval=(min(cvar.interval[0], lowest), cvar.interval[1]))
    return Estimates(mean, value_at_risk, mean if rho == 1 else cvar, rate, rows, scenarios)


def _summing_to_one(rows: Rows, rate: float) -> Rows:
    """Give the failures their rate, and the other episodes the rest."""
    sums = np.bincount(rows.failed, rows.weights, 2)
    wanted = np.array([1 - rate, rate] if sums.all() else [1.0, 1.0])
    return rows.times((wanted / np.maximum(sums, 1e-300))[rows.failed.astype(int)])
