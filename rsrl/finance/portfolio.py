"""The minimum-CVaR portfolio of a market, and how it fares beside equal weights."""

from dataclasses import dataclass

import numpy as np

from rsrl.core.checks import Array, InputError, check_choice
from rsrl.finance.backtest import MIN_PERIODS, Record, WalkForward, walk_forward
from rsrl.finance.market import Market
from rsrl.finance.portfolio_lp import best_return, min_cvar_weights
from rsrl.finance.portfolio_spsa import spsa_weights
from rsrl.finance.series import taken
from rsrl.tables.series import iso_date

SPSA_TOLERANCE = 0.01  # over the least CVaR; a run that has converged ends under half of it


@dataclass(frozen=True)
class Portfolio:
    """``chosen`` and ``equal`` are in sample. ``least_cvar`` is the linear programme's."""

    market: Market
    rho: float
    cap: float
    target: float | None
    method: str
    weights: Array
    chosen: Record
    equal: Record
    least_cvar: float
    forward: WalkForward | None

    @property
    def warnings(self) -> list[str]:
        found = [*self.market.warnings, *self.chosen.tail.warnings]
        periods, assets = self.market.returns.shape
        if self.rho * periods < 2 * assets:
            found.append(
                f"{assets} weights are fitted to a tail of {self.rho * periods:.3g} periods, so "
                "the in-sample CVaR flatters them; raise rho, or pass a longer history"
            )
        if self.chosen.tail.cvar - self.least_cvar > SPSA_TOLERANCE * abs(self.least_cvar):
            found.append(
                f"SPSA stopped at a CVaR of {self.chosen.tail.cvar:.4g}, and the least is "
                f"{self.least_cvar:.4g}; use --method lp"
            )
        if self.forward is None:
            return [*found, f"there is no walk-forward test, which needs {3 * MIN_PERIODS} periods"]
        if not self.chosen.tail.warnings:
            found += [f"walking forward, {text}" for text in self.forward.chosen.tail.warnings]
        if self.forward.missed:
            found.append(
                f"{self.forward.missed} of the {len(self.forward.weights)} walk-forward fits could "
                "not reach the target, and took the highest mean return instead"
            )
        return found

    def frontier(self, points: int = 16) -> tuple[Array, Array]:
        """The CVaR and the mean of efficient portfolios, from least CVaR to highest mean."""
        returns = self.market.returns
        safest = (returns @ min_cvar_weights(returns, self.rho, self.cap)).mean()
        best = best_return(returns, self.cap)
        targets = np.minimum(safest + (best - safest) * np.linspace(0, 1, points) ** 1.5, best)
        held = [returns @ min_cvar_weights(returns, self.rho, self.cap, float(t)) for t in targets]
        return np.array([Record.of(x, self.rho).tail.cvar for x in held]), np.mean(held, axis=1)

    def summary(self) -> dict[str, object]:
        """The command's JSON."""
        market, forward = self.market, self.forward
        return {
            "weights": dict(zip(market.names, self.weights.tolist(), strict=True)),
            "n": len(market.returns),
            "rho": self.rho,
            "method": self.method,
            "start": None if market.dates is None else iso_date(market.dates[0]),
            "end": None if market.dates is None else iso_date(market.dates[-1]),
            **self.chosen.summary(),
            "equal_weights": self.equal.summary(),
            "walk_forward": forward
            and {
                "n": len(forward.chosen.returns),
                **forward.chosen.summary(),
                "equal_weights": forward.equal.summary(),
                "cvar_difference_interval": list(forward.difference[1:]),
            },
            "notes": [*map(taken, market.sources), *market.notes],
            "warnings": self.warnings,
        }


def study_portfolio(
    market: Market,
    rho: float = 0.05,
    cap: float = 1.0,
    target: float | None = None,
    method: str = "lp",
    seed: int | None = None,
    train: int | None = None,
    refit: int | None = None,
) -> Portfolio:
    """Choose the weights on the whole history, and test that way of choosing on unseen periods.

    Raises:
        InputError: the constraints are infeasible, or the history is too short for ``train``.
    """
    check_choice("--method", method, ("lp", "spsa"))
    if seed is not None and method == "lp":
        raise InputError("--seed applies to --method spsa only; leave it out")
    returns = market.returns
    exact = min_cvar_weights(returns, rho, cap, target)
    forward = walk_forward(returns, rho, cap, target, train, refit)
    weights = exact if method == "lp" else spsa_weights(returns, rho, cap, target, seed or 0)
    chosen, equal, least = (
        Record.of(x, rho) for x in (returns @ weights, returns.mean(axis=1), returns @ exact)
    )
    return Portfolio(
        market, rho, cap, target, method, weights, chosen, equal, least.tail.cvar, forward
    )
