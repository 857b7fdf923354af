"""Checks of what users pass in. Each error names the value and the way out."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Info = dict[str, Any]  # what only its writer knows the types of: Gymnasium's info and options, JSON
Seed = int | np.random.Generator | None


class InputError(ValueError):
    """The input cannot be used; the message says why, and what would work."""


class LimitError(InputError):
    """The input is over one of the limits in `rsrl.core.limits`, which the message names."""


def check_rho(rho: float) -> tuple[str, ...]:
    """Refuse a tail mass outside (0, 1], and return a warning if it looks like a confidence."""
    if isinstance(rho, bool) or not isinstance(rho, Real) or not 0 < rho <= 1:
        raise InputError(
            f"rho must be a tail mass in (0, 1], got {rho!r}: 0.01 is the worst 1%, 1 is the mean"
        )
    if 0.5 < rho < 1:
        return (
            f"rho={rho:g} is the worst {100 * rho:g}% of outcomes; "
            f"for a confidence level of {rho:g}, pass rho={1 - rho:.6g}",
        )
    return ()


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number as an int; ``1e6`` counts as one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and (count := int(cast(int, value))) >= least:
        if count > most:
            raise LimitError(f"{name} is {value!r}, over the limit of {most:,}; ask for fewer")
        return count
    raise InputError(f"{name} must be a whole number, at least {least}, got {value!r}")


def check_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Return a finite number from ``low`` (excluded if ``above``) to ``high`` as a float."""
    if not isinstance(value, bool) and isinstance(value, Real):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    limits = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
    limits += [f"at most {high:g}"] if high < math.inf else []
    wanted = ", ".join(["a finite number", *limits])
    raise InputError(f"{name} must be {wanted}, got {value!r}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices, and name the nearest one."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise InputError(f"unknown {name} {value!r}{hint}; choose from {', '.join(choices)}")


def check_values(name: str, values: ArrayLike) -> Array:
    """Return a non-empty, finite, one-dimensional float array."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a sequence of real numbers: {error}") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, got shape {array.shape}")
    if array.size == 0:
        raise InputError(f"{name} is empty; pass at least one number")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(f"{name}[{bad[0]}] is {array[bad[0]]}; remove or replace it")
    return array


def check_losses(losses: object, points: Array) -> Array:
    """Return what a user's loss gave for the rows of ``points``, as finite floats."""
    try:
        array = np.array(losses, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the loss must return numbers, got {type(losses).__name__}") from None
    if array.shape != (len(points),):
        raise InputError(
            f"the loss returned shape {array.shape} for inputs of shape {points.shape}; "
            f"it must return one number per row, shape ({len(points)},)"
        )
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        where = np.array2string(points[bad[0]], precision=4, threshold=8)
        value = "NaN" if np.isnan(array[bad[0]]) else array[bad[0]]
        raise InputError(f"the loss returned {value} at {where}; make it finite everywhere")
    return array


def make_rng(seed: Seed) -> np.random.Generator:
    """Return the generator itself, or a new one from an int (from the system, for None)."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(check_count("seed", seed, 0))
