"""Bregman superquantiles: means of the tail other than the arithmetic one."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, InputError, check_choice, check_number, check_values
from rsrl.core.results import TailEstimate
from rsrl.risk.sample import Tail, sample_tail

POWERS = {"euclidean": 1.0, "geometric": 0.0, "harmonic": -1.0}


def bregman_superquantile(
    values: ArrayLike,
    rho: float = 0.01,
    kind: str | Callable[[Array], Array] = "geometric",
    *,
    power: float | None = None,
    weights: ArrayLike | None = None,
    tail: Tail = "upper",
) -> TailEstimate:
    """``g^-1(CVaR of g(X))``, returned in ``cvar`` with a delta-method interval.

    ``kind`` is ``"euclidean"`` (``g(x) = x``), ``"geometric"`` (``log x``), ``"harmonic"``
    (``-1 / x``), ``"power"`` (``x**power / power``), or ``g`` itself: an increasing function of an
    array, the derivative of the divergence's convex function (Gamboa, Garivier, Iooss and
    Labopin-Richard, "Bregman superquantiles. Estimation methods and applications").

    Returns:
        The estimate, whose ``value_at_risk`` is that of `sample_tail`.

    Raises:
        InputError: as for `sample_tail`; or a named mean other than the Euclidean meets a value
            that is not positive, or ``g`` is not finite and increasing on the tail.

    >>> round(bregman_superquantile([1, 2, 4, 16], rho=0.5).cvar, 6)
    8.0
    """
    if not callable(kind):
        check_choice("kind", kind, [*POWERS, "power"])
    if (kind == "power") != (power is not None):
        raise InputError(f"kind='power' and power go together, got {kind=} and {power=}")
    array = check_values("values", values)
    plain = sample_tail(array, rho, weights, tail)
    if kind == "euclidean":
        return plain
    # What lies outside the tail, or has no weight, must not overflow in g.
    inside = array > plain.value_at_risk if tail == "upper" else array < plain.value_at_risk
    kept = np.where(inside & (np.asarray(weights) != 0), array, plain.value_at_risk)
    low, high = float(kept.min()), float(kept.max())
    if callable(kind):
        g = kind
    else:
        for i in np.flatnonzero(array <= 0):
            raise InputError(f"values[{i}] is {array[i]:g}; a {kind} mean needs positive values")
        exponent = check_number("power", POWERS.get(kind, power), -math.inf)
        g = _power(exponent, high if exponent > 0 else low)
    if low == high:
        return plain

    mapped = sample_tail(_increasing(g, kept), rho, weights, tail)
    value, slope = _invert(g, mapped.cvar, low, high)
    half = (mapped.cvar_interval[1] - mapped.cvar) / slope
    return replace(plain, cvar=value, cvar_interval=(value - half, value + half))


def _power(exponent: float, unit: float) -> Callable[[Array], Array]:
    """Power means are homogeneous, so any unit serves; this one keeps the powers at most 1."""
    if abs(exponent) < 1e-8:
        return lambda x: np.log(x) - math.log(unit)
    return lambda x: (x / unit) ** exponent / exponent


def _increasing(g: Callable[[Array], Array], x: Array) -> Array:
    with np.errstate(all="ignore"):
        y = np.asarray(g(x.copy()), float)
    if y.shape != x.shape:
        raise InputError(f"kind must return one number per value, {x.shape}, got shape {y.shape}")
    for i in np.flatnonzero(~np.isfinite(y)):
        raise InputError(f"kind gives {y[i]} at {x[i]:g}; it must be finite on the tail")
    ordered = y[np.argsort(x)]
    if ordered[0] == ordered[-1] or np.any(np.diff(ordered) < -1e-12 * np.ptp(y)):
        raise InputError(f"kind must increase from {x.min():g} to {x.max():g}, and does not")
    return y


def _invert(g: Callable[[Array], Array], y: float, low: float, high: float) -> tuple[float, float]:
    """Where ``g`` is ``y`` between two points, and its slope there."""
    from scipy.optimize import brentq

    def gap(x: float) -> float:
        return float(g(np.array([x]))[0]) - y

    if gap(low) >= 0 or gap(high) <= 0:  # the whole tail is at one end, up to rounding
        return (low if gap(low) >= 0 else high), (gap(high) - gap(low)) / (high - low)
    x = brentq(gap, low, high, xtol=1e-300, maxiter=3000)
    step = max(1e-4 * min(x - low, high - x), 4 * math.ulp(x))
    rise = gap(x + step) - gap(x - step)
    return x, rise / (2 * step) if rise > 0 else (gap(high) - gap(low)) / (high - low)
