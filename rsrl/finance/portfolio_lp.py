"""The long-only portfolio of least CVaR, exactly, by linear programming."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rsrl.core.checks import Array, InputError, check_number, check_rho

TOLERANCE = 1e-9  # of the solver, in units of the mean absolute return


def min_cvar_weights(
    returns: Array, rho: float, cap: float = 1.0, target: float | None = None
) -> Array:
    """Minimise the CVaR of ``-returns @ w``, with ``sum w = 1`` and ``0 <= w <= cap``.

    That is ``min t + mean((-returns @ w - t)+) / rho`` over ``w`` and ``t`` (Rockafellar and
    Uryasev), by constraint generation: the programme starts from the periods that are worst for
    equal weights, and takes in any other whose loss passes VaR, until none does. ``target`` is the
    least mean return.

    >>> min_cvar_weights(np.array([[0.03, -0.01], [-0.03, 0.01]]), rho=0.5).round(6)
    array([0.25, 0.75])
    """
    check_problem(returns, rho, cap, target)
    unit = float(np.abs(returns).mean()) or 1.0  # the solver's tolerances are absolute
    losses, (periods, assets) = returns / -unit, returns.shape
    tail = max(rho * periods, 1.0)
    gains = np.zeros(assets) if target is None else (returns.mean(axis=0) - target) / unit
    gains /= np.abs(gains).max() or 1.0
    batch = math.ceil(tail) + assets
    active = np.zeros(periods, bool)
    active[np.argsort(losses.mean(axis=1))[-2 * batch :]] = True
    while True:
        weights, threshold = _dual(losses[active], tail, cap, gains)
        excess = np.where(active, 0, losses @ weights - threshold)
        worst = np.argsort(excess)[-batch:]
        if excess[worst[-1]] <= TOLERANCE:
            weights = np.where(weights < TOLERANCE / 10, 0.0, weights)
            return np.minimum(weights / weights.sum(), cap)
        active[worst[excess[worst] > 0]] = True


def max_mean_weights(returns: Array, cap: float) -> Array:
    """The weights of the highest mean return: the cap on each asset, from the best down."""
    ranks = np.argsort(np.argsort(-returns.mean(axis=0), kind="stable"))
    return np.clip(1 - cap * ranks, 0, cap)


def best_return(returns: Array, cap: float) -> float:
    return float(returns.mean(axis=0) @ max_mean_weights(returns, cap))


def check_problem(returns: Array, rho: float, cap: float, target: float | None) -> None:
    check_rho(rho)
    check_number("--max-weight", cap, 0, 1, above=True)
    assets = returns.shape[1]
    if cap * assets < 1 - 1e-12:
        raise InputError(
            f"--max-weight {cap:g} is infeasible: {assets} assets would hold {cap * assets:.6g} of "
            f"the money; the least that is feasible is {math.ceil(1e6 / assets) / 1e6:g}"
        )
    if target is None:
        return
    check_number("--target-return", target, -math.inf)
    if target > (best := best_return(returns, cap)):
        capped = f" with --max-weight {cap:g}" * (cap < 1)
        raise InputError(
            f"--target-return {target:g} is infeasible; it is the mean return of one period, not "
            f"of a year, and the best that is feasible{capped} is {math.floor(1e8 * best) / 1e8:g}"
        )


def _dual(losses: Array, tail: float, cap: float, gains: Array) -> tuple[Array, float]:
    """The weights and VaR, as the multipliers of Rockafellar and Uryasev's dual.

    It has a row for each asset, where theirs has one for each period. Over tail masses ``q`` in
    ``[0, 1 / tail]`` that sum to 1, and ``s, v >= 0``, it maximises ``level - cap sum(s)`` bound
    to ``level + v gains - s <= q @ losses``.
    """
    periods, assets = losses.shape
    blocks = [-losses.T, -sparse.eye_array(assets), gains[:, None], np.ones((assets, 1))]
    sizes = [periods, assets, 1, 1]
    bounds = [(0, 1 / tail), (0, np.inf), (0, np.inf), (-np.inf, np.inf)]
    result = linprog(
        np.repeat([0, cap, 0, -1], sizes),
        A_ub=sparse.hstack(list(map(sparse.csc_array, blocks)), format="csc"),
        b_ub=np.zeros(assets),
        A_eq=np.repeat([1.0, 0, 0, 0], sizes)[None],
        b_eq=[1],
        bounds=np.repeat(bounds, sizes, axis=0),
        method="highs-ds",
        options={"presolve": False, "dual_feasibility_tolerance": TOLERANCE},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the portfolio: {result.message}")
    return -result.ineqlin.marginals, -float(result.eqlin.marginals[0])
