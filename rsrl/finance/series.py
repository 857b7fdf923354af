"""From the series in a file to returns: a range of dates, weeks, and what was taken."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError, check_count
from rsrl.tables import Series
from rsrl.tables.format import OUTCOMES, listed
from rsrl.tables.series import iso_date

WEEK = 5  # rows, where there are no dates


def select(
    series: Series, start: str | None = None, end: str | None = None, last: int | None = None
) -> Series:
    """The rows from ``start`` to ``end``, both included, and of those the ``last``."""
    if start is not None or end is not None:
        if series.dates is None:
            raise InputError(f"{series.file} has no dates, so --start and --end cannot apply")
        inside = np.ones(len(series.dates), bool)
        if start is not None:
            inside &= series.dates >= _date("--start", start)
        if end is not None:
            inside &= series.dates < _date("--end", end) + 1  # the next day, month or year
        if inside.sum() < 2:
            raise InputError(
                f"{series.file}: {series.name!r} has {inside.sum()} of its rows from "
                f"{start or 'the start'} to {end or 'the end'}, and needs two; "
                f"its dates run from {span(series.dates)}"
            )
        series = series.take(inside)
    if last is not None:
        series = series.take(slice(-check_count("--last", last, 2), None))
    return series


def growth(series: Series) -> Array:
    """The log of each row's price; for returns, of what 1 has grown to by then."""
    if series.kind in OUTCOMES:
        raise InputError(
            f"{series.file}: {series.name!r} was taken for {series.kind}, and this needs prices "
            "or returns; see --kind and --column"
        )
    if series.kind == "prices":
        return np.log(series.values)
    if series.kind == "log-returns":
        return np.cumsum(series.values)
    if (series.values == -1).any():
        raise InputError(f"{series.file}: {series.name!r} loses everything; cut it with --end")
    return np.cumsum(np.log1p(series.values))


def as_returns(series: Series, weekly: bool = False, log: bool = False) -> Series:
    """Simple or log returns, each dated at its period's end."""
    kind = "log-returns" if log else "returns"
    if not weekly and not log and series.kind.endswith("returns"):
        simple = np.expm1(series.values) if series.kind == "log-returns" else series.values
        return replace(series, values=simple, kind=kind)
    levels, priced = replace(series, values=growth(series), kind=kind), series.kind == "prices"
    if weekly:
        levels = levels.take(week_ends(series.dates, len(series.values), priced))
    steps = np.diff(levels.values, prepend=0)
    returns = replace(levels, values=steps if log else np.expm1(steps))
    return returns.take(slice(1, None)) if priced else returns


def week_ends(dates: Array | None, size: int, priced: bool) -> Array:
    """The last row of each week from Monday to Sunday; with no dates, every fifth row."""
    if dates is None:
        ends = np.arange(0 if priced else WEEK - 1, size, WEEK)
    else:
        if np.median(np.diff(dates)) > np.timedelta64(8, "D"):
            raise InputError("the rows are more than a week apart, so --weekly cannot apply")
        weeks = pd.DatetimeIndex(dates).to_period("W").asi8
        ends = np.flatnonzero(np.append(weeks[1:] != weeks[:-1], True))
    if len(ends) < 3:
        raise InputError(f"--weekly needs three weeks of data, and there are {len(ends)}")
    return ends


def period(dates: Array | None) -> str:
    """What one row stands for."""
    if dates is not None and len(dates) > 1:
        step = np.median(np.diff(dates)) / np.timedelta64(1, "D")
        for name, low, high in (("day", 1, 3), ("week", 6, 8), ("month", 28, 32)):
            if low <= step <= high:
                return name
    return "period"


def span(dates: Array) -> str:
    return f"{iso_date(dates[0])} to {iso_date(dates[-1])}"


def taken(series: Series) -> str:
    """What was read, in a line."""
    name = f" of {series.name}" * (series.name != series.column)
    dates = "no dates" if series.dates is None else span(series.dates)
    return (
        f"{series.file}: column {series.column!r}{name}, {len(series.values):,} "
        f"{series.kind.replace('-', ' ')}, {dates}, {series.skipped:,} skipped"
    )


def attributed(remarks: Iterable[tuple[str, Iterable[str]]]) -> list[str]:
    """Each remark once, with the names that it is about unless it is about all.

    >>> attributed([("a", ["x", "y"]), ("b", ["x"])])
    ['x', 'a: y']
    """
    pairs = list(remarks)
    owners: dict[str, list[str]] = {}
    for name, texts in pairs:
        for text in dict.fromkeys(texts):
            owners.setdefault(text, []).append(name)
    return [t if len(n) == len(pairs) else f"{listed(n)}: {t}" for t, n in owners.items()]


def _date(flag: str, text: str) -> np.datetime64:
    try:
        if not re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            raise ValueError
        return np.datetime64(text)
    except ValueError:
        raise InputError(f"{flag} takes a date such as 2024-01-31 or 2024, got {text!r}") from None
