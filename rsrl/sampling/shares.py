"""How to share episodes among proposals, judged on a trial that none of them was fitted to."""

from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.risk.sample import tail_threshold
from rsrl.sampling.config import FITS, INTERVALS
from rsrl.sampling.space import Batch


class Variance(NamedTuple):
    """A figure's relative variance in one episode: ``sum(masses / (ratios @ shares))``."""

    masses: Array
    ratios: Array

    @classmethod
    def of(cls, trial: Batch, ratios: Array, terms: Array, mean: float | None = None) -> "Variance":
        """Of the mean of ``terms``, from a trial with these ratios of its proposals."""
        rows = terms != 0
        mean = mean or trial.weights @ terms / trial.effort or 1.0
        relative = terms[rows] / mean  # its square overflows if only far-fetched episodes count
        return cls(trial.weights[rows] * relative * relative / trial.effort, ratios[rows])

    @classmethod
    def of_rate(cls, trial: Batch, ratios: Array) -> "Variance":
        failed = trial.episodes.failed
        rate = float(np.average(failed, weights=trial.weights))
        return cls.of(trial, ratios, failed - rate, rate)

    @classmethod
    def of_tail(cls, trial: Batch, ratios: Array, rho: float) -> "Variance":
        losses = -trial.episodes.returns
        excess = losses - value_at_risk(trial, rho, INTERVALS.fewest)
        return cls.of(trial, ratios, np.maximum(excess, 0))

    def plus(self, other: "Variance", weight: float) -> "Variance":
        masses = np.append(self.masses, weight * other.masses)
        return Variance(masses, np.vstack([self.ratios, other.ratios]))

    def under(self, monte_carlo: float, odds: Array) -> float:
        return float(self.masses @ (1 / (self.ratios @ _shares(monte_carlo, odds))))

    def best_odds(self, monte_carlo: float) -> Array:
        """The proposals' odds that minimise it, beside this share of Monte Carlo.

        It is convex in them (He and Owen, "Optimal mixture weights in multiple importance
        sampling"), and multiplicative steps descend it.
        """
        odds = np.ones(self.ratios.shape[1] - 1)
        for _ in range(FITS.iterations):
            mixed = self.ratios @ _shares(monte_carlo, odds)
            pull = (self.masses / mixed) @ (self.ratios[:, 1:] / mixed[:, None])
            odds *= np.sqrt(pull / pull.max()) if pull.any() else 1
        negligible = odds.sum() / (2 * FITS.iterations)
        return np.where(odds < negligible, 0, odds)


def value_at_risk(batch: Batch, rho: float, fewest: int = 0) -> float:
    """Of the loss, which is minus the return. It is lowered until ``fewest`` episodes exceed it."""
    weights = batch.weights * len(batch.weights) / batch.effort
    return tail_threshold(-batch.episodes.returns, weights, rho, fewest)


def _shares(monte_carlo: float, odds: Array) -> Array:
    return np.append(monte_carlo, (1 - monte_carlo) * odds / odds.sum())
