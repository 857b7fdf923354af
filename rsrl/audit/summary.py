"""What an evaluation returns, and the weighted figures in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from rsrl.audit.drivers import Driver
from rsrl.core.checks import Array
from rsrl.core.display import Table, number, span
from rsrl.core.results import Z95, Exceedance, TailEstimate
from rsrl.episodes.records import Episode
from rsrl.risk.sample import effective_size

Interval = tuple[float, float]


class Sample(NamedTuple):
    """The episodes behind an evaluation, worst first. A figure from them needs the weights.

    Only the first rows keep their scenario; with its seed, one replays exactly. An episode that
    splitting found has the seed -1, and does not replay.
    """

    returns: Array
    weights: Array
    failed: Array
    seeds: Array
    scenarios: Array


@dataclass(frozen=True, kw_only=True)
class Evaluation(TailEstimate):
    """The lower tail of a policy's return, in return units. ``calls`` counts all episodes run.

    Attributes:
        mean, failure_rate: over all episodes, with their 95% intervals beside them.
        steps: the environment steps that it took.
        sampling: how the tail was found: ``"importance"`` or ``"plain"``.
        failure_sampling: how the failure rate was: either of those, or ``"splitting"``.
        metrics: the means of the environment's own figures, such as time in range.
        worst, failures: for ``replay``, the ten lowest returns met, among all episodes and among
            the failed. Under importance sampling they can be far rarer than ``rho``.
        drivers, failure_drivers: the parts of the scenario that are unusual in the tail, and in
            the failures, strongest first.
        sample: the episodes themselves.
    """

    mean: float
    mean_interval: Interval
    failure_rate: float
    failure_interval: Interval
    steps: int
    sampling: str
    failure_sampling: str
    metrics: Mapping[str, float] = field(hash=False)
    worst: tuple[Episode, ...] = field(default=(), repr=False)
    failures: tuple[Episode, ...] = field(default=(), repr=False)
    drivers: tuple[Driver, ...] = field(default=(), repr=False)
    failure_drivers: tuple[Driver, ...] = field(default=(), repr=False)
    sample: Sample = field(repr=False, compare=False)

    def _tables(self) -> list[Table]:
        rows = [
            ["", "Estimate", "95% interval"],
            ["Mean return", number(self.mean), span(self.mean_interval)],
            [f"Value at risk at {self.rho:g}", number(self.value_at_risk), ""],
            [f"CVaR at {self.rho:g}", number(self.cvar), span(self.cvar_interval)],
            ["Failure rate", number(self.failure_rate), span(self.failure_interval)],
            *([str(name), number(value), ""] for name, value in self.metrics.items()),
        ]
        title = f"Evaluation: {self.calls:,} episodes, {self.sampling} sampling"
        title += ", failures by splitting" * (self.failure_sampling == "splitting")
        tables = [Table(title, rows, self.warnings)]
        for what, drivers in (("tail", self.drivers), ("failures", self.failure_drivers)):
            rows = [[str(x.name), f"{x.share:.0%}", f"{x.distance:.2f}"] for x in drivers]
            header = ["Part of the scenario", "Share", "Standard deviations"]
            tables += [Table(f"What drives the {what}", [header, *rows])] * bool(rows)
        return tables


def weighted_mean(values: Array, weights: Array) -> tuple[float, float]:
    """The self-normalised mean, and its standard error."""
    mean = float(values[0] + np.average(values - values[0], weights=weights))
    return mean, float(np.linalg.norm(weights * (values - mean)) / weights.sum())


def normal_interval(mean: float, error: float) -> Interval:
    return mean - Z95 * error, mean + Z95 * error


def weighted_rate(events: Array, weights: Array) -> tuple[float, Interval]:
    """A rate, and the Clopper-Pearson interval of a plain sample with the same error."""
    rate = float(np.average(events, weights=weights))
    _, error = weighted_mean(events.astype(float), weights)
    mixed = events.any() and not events.all()
    size = rate * (1 - rate) / error**2 if mixed and rate < 1 else weights.sum() / weights.max()
    return rate, _clopper_pearson(rate, size)


def sparse_rate(masses: Array, count: int) -> Exceedance:
    """A rate as the sum of ``count`` independent masses, of which those not given are zero."""
    rate, squares = min(float(masses.sum()), 1.0), float(masses @ masses)
    variance = squares - rate**2 / count
    size = rate * (1 - rate) / variance if 0 < rate < 1 and variance > 0 else 1
    return Exceedance(rate, _clopper_pearson(rate, size), 0.0, count, effective_size(masses))


def _clopper_pearson(rate: float, size: float) -> Interval:
    hits, misses = rate * size, (1 - rate) * size
    low = betaincinv(hits, misses + 1, 0.025) if hits else 0.0
    high = betaincinv(hits + 1, misses, 0.975) if misses else 1.0
    return float(low), float(high)
