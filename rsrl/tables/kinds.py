"""Telling prices from returns from rewards, and warning of what is unlike its kind."""

from collections.abc import Sequence

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.tables.format import counted

_CHOICES = "prices, returns, rewards or a sensor's levels"
SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 15, 20])  # the usual ratios of stock splits
ENOUGH = 30  # values: fewer say little of a series' shape
RANDOM_WALK = 0.8  # the roughness under which values wander; independent ones have 1.4
LARGE_RETURN = 0.3  # few assets move this much in a usual period, even a month
VOLATILITY = 0.08  # a usual day's move, which no liquid asset passes; it goes as the root of time
MISSING_RETURN = -0.9999  # -99.99% is a common mark of a missing return


def likely_kind(values: Array, role: str | None, dates: Array | None) -> str | None:
    """The kind that values, oldest first, look like, or None.

    ``"steady"`` values are prices if the columns beside them are.
    """
    steps, size, dated = np.abs(np.diff(values)), np.abs(values), dates is not None
    wanders = _roughness(values) < RANDOM_WALK
    smooth = np.median(steps) <= (LARGE_RETURN if dated else 0.05) * np.median(size)
    positive = np.mean(values > 0) >= (0.9 if len(values) >= ENOUGH else 0.6)
    if role != "return" and positive and smooth:
        days = 1 if dates is None else np.median(np.diff(dates)) / np.timedelta64(1, "D")
        if days < 1 and np.median(steps) > VOLATILITY * max(days, 0.002) ** 0.5 * np.median(size):
            return None  # a sensor's readings, perhaps
        if wanders or len(values) < ENOUGH:
            return "prices"
        if dated:  # a peg, or growth factors
            return "steady"
    both_signs = values.min() < 0 < values.max()
    small = values.min() >= -1 and np.quantile(size, 0.9) < LARGE_RETURN
    if small and (both_signs or dated or role == "return"):
        return "returns"
    if not dated:
        return "rewards"
    if both_signs and not wanders:
        return "percent-returns" if values.min() > -100 and np.median(size) < 10 else "rewards"
    return "steady" if values.min() >= 0 else None


def _roughness(values: Array) -> float:
    """``mean |x[t+1] - x[t]| / mean |x - median|``, of values clipped to their central 90%.

    A robust form of von Neumann's ratio: about 1.4 for independent values, and less for prices.
    """
    core = np.clip(values, *np.quantile(values, [0.05, 0.95]))
    spread = np.abs(core - np.median(core)).mean()
    return float(np.abs(np.diff(core)).mean() / spread) if spread else np.inf


def common_kind(kinds: Sequence[tuple[str, str | None]]) -> str:
    """One kind for all the columns that only their values speak for."""
    if any(kind == "prices" for _, kind in kinds):
        kinds = [(name, "prices" if kind == "steady" else kind) for name, kind in kinds]
    found = {kind for _, kind in kinds}
    for name, kind in kinds:
        if kind in (None, "steady"):
            raise InputError(f"cannot tell whether {name!r} holds {_CHOICES}; pass --kind")
    if "prices" in found and len(found) > 1:
        price = next(name for name, kind in kinds if kind == "prices")
        name, kind = next(pair for pair in kinds if pair[1] != "prices")
        raise InputError(
            f"{price!r} looks like prices and {name!r} like {kind}; "
            "choose with --column, or pass --kind"
        )
    return next(k for k in ("prices", "rewards", "percent-returns", "returns") if k in found)


def check_range(name: str, kind: str, values: Array, lines: Array) -> None:
    """Refuse a value that its kind cannot take. Returns are fractions by now."""
    row = np.argmax(values <= 0 if kind == "prices" else values < -1)
    if kind == "prices" and values[row] <= 0:
        raise InputError(
            f"line {lines[row]}: the price in {name!r} is {values[row]:g}, and a return needs "
            "prices above zero; mend or empty the cell, or pass --kind if these are not prices"
        )
    if kind in ("returns", "percent-returns") and values[row] < -1:
        raise InputError(
            f"line {lines[row]}: the return in {name!r} is {values[row]:.2%}, a loss of more than "
            "everything; mend or empty the cell, or pass another --kind"
        )


def price_warnings(values: Array, lines: Array, adjusted: bool) -> list[str]:
    ratios, warnings = values[1:] / values[:-1], []
    factors = np.maximum(ratios, 1 / ratios)
    large = np.flatnonzero(factors > 1.9)
    like_split = (np.abs(factors[large, None] / SPLITS - 1) < 0.05).any(axis=1)
    if (jumps := large[(factors[large] > 4) | (like_split & (not adjusted))]).size:
        row = jumps[np.argmax(factors[jumps])]
        warnings.append(
            f"the price goes from {values[row]:g} to {values[row + 1]:g} at line {lines[row + 1]} "
            f"({counted(len(jumps), 'such jump')}); a split or a typing error would count as a "
            "real return, so check it"
        )
    if len(ratios) >= ENOUGH and (still := np.mean(ratios == 1)) > 0.2:
        warnings.append(
            f"{still:.0%} of the prices repeat the one before; if they fill days with no trading, "
            "the tail is understated"
        )
    return warnings


def return_warnings(values: Array, lines: Array) -> list[str]:
    if (marks := np.flatnonzero(np.isclose(values, MISSING_RETURN, atol=1e-9, rtol=0))).size:
        return [f"line {lines[marks[0]]} has -99.99%, which often marks a missing value; check it"]
    if len(values) >= ENOUGH and values.min() >= 0:
        return ["no return is negative, so these may be yields or growth factors; see --kind"]
    if len(values) >= ENOUGH and _roughness(values) < 0.5:
        return ["each return is close to the last, so these may be yields or sums; see --kind"]
    if np.median(np.abs(values)) > 0.08:
        return ["the returns are very large; if they are percentages, pass --kind percent-returns"]
    return []


def date_warnings(dates: Array, lines: Array) -> list[str]:
    steps = np.diff(dates) / np.timedelta64(1, "D")
    if not (gaps := np.flatnonzero(steps > max(14, 2.5 * np.median(steps)))).size:
        return []
    row = gaps[np.argmax(steps[gaps])]
    return [
        f"{steps[row]:,.0f} days pass between lines {lines[row]} and {lines[row + 1]} "
        f"({counted(len(gaps), 'such gap')}); the change over a gap counts as one return"
    ]
