"""From the rows of a log to its episodes, and from a sensor's words to its readings."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rsrl.core.checks import InputError
from rsrl.tables import words
from rsrl.tables.format import OUTCOMES, quoted
from rsrl.tables.series import Series

MG_DL, MMOL_L = (40, 400), (2.2, 22.2)  # the range of Dexcom's glucose sensors, in either unit
HIDDEN = "which hide the episodes' tail; for that, pass a log with a row for each episode"


def from_windows(series: Series, keys: pd.DataFrame) -> Series:
    """RLlib's ``hist_stats``: each row lists its new episodes, padded with earlier ones.

    The new ones come last, or in old versions first. The padding shows which.
    """
    values, lines = list[float](), list[int]()
    counts = keys.loc[series.lines].get("new", np.full(len(series.lines), np.inf))
    for window, line, count in zip(series.values, series.lines, counts, strict=True):
        old = len(window) - int(count) if values and count < len(window) else 0
        new_first = old and window[:old] != values[-old:] == window[-old:]
        values += window[:-old] if new_first else window[old:]
        lines += [line] * (len(values) - len(lines))
    series = replace(series, values=np.array(values), lines=np.array(lines, int), dates=None)
    repeats = "with no episodes_this_iter, an episode counts in each row that lists it"
    return series if "new" in keys else series.with_warnings(repeats)


def by_episode(series: Series, keys: pd.DataFrame, training: bool) -> Series:
    """Add up the steps of each episode, or warn where rows may be other than episodes."""
    name, rows = words.metric(series.column), keys.loc[series.lines]
    if re.search(words.MEAN, name):
        return series.with_warnings(f"the column holds means, {HIDDEN}")
    if series.skipped and not (training and series.name != series.column):  # runs take turns
        worse = "if a missing value stands for a failure, the tail is worse than this"
        series = series.with_warnings(worse)
    if series.kind == "levels" or series.role == "windows":
        return series
    episodic = re.search("^ep|episod|total|sum|cumul|ret|score", name)
    unsure = training and not episodic
    if "episode" in rows:
        steps = rows.get("step", pd.Series(np.nan, rows.index)).diff().abs().to_numpy()
        same = (rows["episode"].diff() == 0).to_numpy()
        if unsure and same.mean() > 0.4 and not same[1:].all() and (steps[same] == 1).all():
            return _sums(series, np.flatnonzero(~same))
        unsure = same.mean() > 0.4 or (np.mean(steps <= 1) > 0.5 and not rows["episode"].is_unique)
    return series.with_warnings(f"rows may be steps or running means, {HIDDEN}" if unsure else "")


def _sums(series: Series, starts: np.ndarray) -> Series:
    sums = replace(series.take(starts), values=np.add.reduceat(series.values, starts))
    sums = sums.with_notes(f"added up {len(series.values):,} steps, to a sum for each episode")
    *others, last = np.diff(starts, append=len(series.values))
    unfinished = "the last episode is the shortest; if it is unfinished, remove its rows"
    return sums.with_warnings(unfinished) if last < min(others) else sums


def uncensored(series: Series, line: int, cell: str) -> Series:
    """Put ``Low`` and ``High``, which are infinite so far, at the ends of the range."""
    if series.kind not in OUTCOMES or not (known := series.values[np.isfinite(series.values)]).size:
        raise InputError(
            f"line {line}: {quoted(cell)} in column {series.column!r} is a bound, not a number; "
            "write the bound's value, or for a sensor's readings pass --kind levels"
        )
    ends = (MMOL_L if known.max() < MG_DL[0] else MG_DL) if series.role == "glucose" else ()
    low, high = min([known.min(), *ends]), max([known.max(), *ends])
    return replace(series, values=np.clip(series.values, low, high)).with_warnings(
        f"readings out of range, as {quoted(cell)} on line {line}, count at their bound, or else "
        f"as {low:g} and {high:g}; the true values lie beyond, so that tail is worse than this"
    )
