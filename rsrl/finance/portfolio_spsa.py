"""The same portfolio by CVaR-SPSA, which sees nothing but sampled losses."""

import numpy as np
from scipy.special import ndtr

from rsrl.core.checks import Array, Seed
from rsrl.finance.portfolio_lp import check_problem, max_mean_weights
from rsrl.optimize import minimize_cvar

BUDGET = 1_000_000  # sampled losses for each 25 assets, up to 100


def spsa_weights(
    returns: Array, rho: float, cap: float = 1.0, target: float | None = None, seed: Seed = 0
) -> Array:
    """Start from equal weights, and search over points that are projected onto the simplex.

    A scenario is one period. The periods are ranked by their loss under equal weights, so that
    importance sampling can steer towards the bad ones.
    """
    check_problem(returns, rho, cap, target)
    periods, assets = returns.shape
    losses = -returns[np.argsort(-returns.mean(axis=1))]
    means, highest = returns.mean(axis=0), max_mean_weights(returns, cap)

    def weights(points: Array) -> Array:
        found = onto_simplex(points / assets, cap)
        if target is None:
            return found
        short = np.maximum(target - found @ means, 0)  # made up by moving towards the highest mean
        room = np.maximum((highest - found) @ means, np.maximum(short, 1e-300))
        return found + (short / room)[:, None] * (highest - found)

    def loss(points: Array, z: Array) -> Array:
        new = np.append(True, (points[1:] != points[:-1]).any(axis=1))  # rows repeat their point
        held = weights(points[new])[np.cumsum(new) - 1]
        drawn = np.minimum((ndtr(z[:, 0]) * periods).astype(int), periods - 1)
        return np.einsum("ij,ij->i", held, losses[drawn])

    budget, bounds = BUDGET * min(-(-assets // 25), 4), (-assets, assets)
    found = minimize_cvar(loss, np.ones(assets), 1, rho, budget, bounds, seed, scenarios=64)
    return weights(found.x[None])[0]


def onto_simplex(points: Array, cap: float) -> Array:
    """For each row, the nearest ``w`` with ``sum w = 1`` and ``0 <= w <= cap``.

    It is ``clip(x - shift, 0, cap)``, whose sum is piecewise linear in the shift.

    >>> onto_simplex(np.array([[0.9, 0.3, -1.0]]), cap=0.7)
    array([[0.7, 0.3, 0. ]])
    """
    knots = np.hstack([points, points - cap])
    order = np.argsort(-knots, axis=1, kind="stable")
    knots = np.take_along_axis(knots, order, axis=1)
    slopes = np.cumsum(np.where(order < points.shape[1], 1, -1), axis=1)[:, :-1]
    sums = np.cumsum(slopes * -np.diff(knots, axis=1), axis=1)
    rows, piece = np.arange(len(points)), np.argmax(sums >= 1 - 1e-9, axis=1)
    shift = knots[rows, piece + 1] + (sums[rows, piece] - 1) / slopes[rows, piece]
    return np.clip(points - shift[:, None], 0, cap)
