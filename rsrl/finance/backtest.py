"""How weights fare over a history: in sample, and walking forward."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rsrl.core.checks import Array, check_count
from rsrl.finance.portfolio_lp import best_return, min_cvar_weights
from rsrl.finance.series_risk import mean_error
from rsrl.risk import InputError, TailEstimate, sample_tail

MIN_PERIODS = 20  # to fit on, and to test on: one loss in a 5% tail
FITS = 20  # by default: weights follow the history, and the test takes seconds


@dataclass(frozen=True)
class Record:
    """A portfolio's returns, rebalanced every period at no cost, and the tail of their loss."""

    returns: Array
    tail: TailEstimate

    @classmethod
    def of(cls, returns: Array, rho: float) -> "Record":
        return cls(returns, sample_tail(-returns, rho))

    @property
    def log_wealth(self) -> Array:
        return np.cumsum(np.log1p(self.returns))

    @property
    def drawdown(self) -> Array:
        """``W[t] / max(1, W[0], ..., W[t]) - 1``, where ``W`` is what 1 has grown to."""
        return np.expm1(self.log_wealth - np.maximum.accumulate(np.maximum(self.log_wealth, 0)))

    def summary(self) -> dict[str, object]:
        return {
            "mean": float(self.returns.mean()),
            "value_at_risk": self.tail.value_at_risk,
            "cvar": self.tail.cvar,
            "cvar_interval": list(self.tail.cvar_interval),
            "max_drawdown": float(self.drawdown.min()),
        }


@dataclass(frozen=True)
class WalkForward:
    """Each period from ``train`` on, under weights fitted to earlier periods alone.

    Attributes:
        weights: a row for each fit; each is held for ``refit`` periods.
        missed: how many fits could not reach the target, and took the best return instead.
    """

    train: int
    refit: int
    weights: Array
    chosen: Record
    equal: Record
    missed: int

    @property
    def difference(self) -> tuple[float, float, float]:
        """CVaR less that of equal weights, and a 95% interval that allows for clustered losses.

        Each CVaR is ``VaR + mean((L - VaR)+) / rho`` (Rockafellar and Uryasev), so the error is
        that of the mean difference of those terms, by batch means, with Student's quantile.
        """
        own, other = (
            np.maximum(-record.returns - record.tail.value_at_risk, 0) / record.tail.rho
            for record in (self.chosen, self.equal)
        )
        gap = self.chosen.tail.cvar - self.equal.tail.cvar
        half = float(stats.t.ppf(0.975, math.isqrt(len(own)) - 1)) * mean_error(own - other)
        return gap, gap - half, gap + half


def walk_forward(
    returns: Array,
    rho: float,
    cap: float = 1.0,
    target: float | None = None,
    train: int | None = None,
    refit: int | None = None,
) -> WalkForward | None:
    """Fit on all that came before, hold, and repeat. None if the history is too short."""
    periods = len(returns)
    if train is None and refit is None and periods < 3 * MIN_PERIODS:
        return None
    default = max(periods // 3, MIN_PERIODS)
    train = default if train is None else check_count("--train", train, MIN_PERIODS)
    if periods - train < MIN_PERIODS:
        raise InputError(
            f"the walk-forward test needs {MIN_PERIODS} periods after the first {train:,}, and "
            f"there are {periods:,} in all; lower --train, or pass more data"
        )
    refit = math.ceil((periods - train) / FITS) if refit is None else check_count("--refit", refit)
    weights, held, missed = [], [], 0
    for now in range(train, periods, refit):
        aim = None if target is None else min(target, best_return(returns[:now], cap))
        missed += aim != target
        weights.append(min_cvar_weights(returns[:now], rho, cap, aim))
        held.append(returns[now : now + refit] @ weights[-1])
    chosen, equal = np.concatenate(held), returns[train:].mean(axis=1)
    return WalkForward(
        train, refit, np.array(weights), Record.of(chosen, rho), Record.of(equal, rho), missed
    )
