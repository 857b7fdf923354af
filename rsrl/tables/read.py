"""From a file to its series: in order, without gaps, and each of a known kind."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError
from rsrl.tables import kinds, logs, words
from rsrl.tables.body import Body, read_body
from rsrl.tables.columns import Choice, choose
from rsrl.tables.format import OUTCOMES, Format, Remarks, counted, listed
from rsrl.tables.layout import find_layout
from rsrl.tables.series import Series, iso_date
from rsrl.tables.source import open_source


def read_series(path: str | os.PathLike[str], **given: Any) -> list[Series]:
    """The series in a table, an array, a training log or its folder, or standard input (``"-"``).

    Keywords override its guesses as the flags of ``rsrl risk`` do, as in ``date_order="dmy"``;
    ``columns`` takes a list.

    Returns:
        A series for each column or asset, oldest first, with its ``name``, ``kind``, ``values``,
        ``dates``, ``notes`` and ``warnings``.

    Raises:
        InputError: the file cannot be read, or a guess needs a keyword. It names the line.
    """
    chosen, file = Format(**given), "standard input" if path == "-" else os.fspath(path)
    try:
        return _read(None if path == "-" else Path(path), file, chosen, Remarks())
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _read(path: Path | None, file: str, given: Format, remarks: Remarks) -> list[Series]:
    source = open_source(path, given, remarks)
    layout = find_layout(source, given.header, remarks)
    choice = choose(layout.columns, given, source.log, remarks)
    if any(column.dates for column in choice.columns):
        given.refuse("cannot apply, since its dates give the order", "newest_first")
    else:
        given.refuse("cannot apply, since it has no dates", "date_order")
    body = read_body(source, layout, choice, given, remarks)
    log = source.log or choice.training
    del source
    blank = Series("", file, "", "", np.empty(0), None, body.keys.index.to_numpy())
    blank = blank.with_notes(*remarks.notes).with_warnings(*remarks.warnings)
    found = list(_unsorted(blank, choice, body, given))
    empty = [series.name for series in found if len(series.values) < 2]
    if len(empty) == len(found) or (empty and given.columns):
        raise InputError(f"it has fewer than two numbers in {listed(empty)}; see --column")
    dropped = f"left out {listed(empty)}, with fewer than two numbers" if empty else ""
    found = [_sorted(s, body, given).with_warnings(dropped) for s in found if len(s.values) >= 2]
    looks = [(s.name, kinds.likely_kind(s.values, s.role, s.dates)) for s in found if not s.kind]
    guess = "rewards" if log or not looks else kinds.common_kind(looks)
    found = [series if series.kind else _guessed(series, guess) for series in found]
    return [
        logs.by_episode(s, body.keys, choice.training) if s.kind in OUTCOMES else _checked(s)
        for s in found
    ]


def _unsorted(blank: Series, choice: Choice, body: Body, given: Format) -> Iterator[Series]:
    """Each column's values in the file's order; in a long table, for each symbol."""
    names = Counter(column.name for column in choice.columns)
    for symbol, rows in _groups(choice, body.keys).items():
        for c, (reader, values) in body.columns.items():
            name = c.name + f" ({c.place + 1})" * (names[c.name] > 1)
            name = f"{symbol} {name}" if symbol and choice.columns[1:] else symbol or name
            percent = "%" in reader.units or (c.percent and not given.kind)
            kind = given.kind or (c.role and words.ROLES[c.role][0]) or "percent-returns" * percent
            series = replace(blank, name=name, column=c.label, kind=kind, role=c.role)
            series = replace(series, values=values, dates=body.dates.get(c.dates)).take(rows)
            series = logs.from_windows(series, body.keys) if c.role == "windows" else series
            if kind == "percent-returns" or (percent and kind.endswith("returns")):
                series = replace(series, values=series.values / 100)
            series = _present(series).with_warnings(reader.warning)
            yield logs.uncensored(series, *reader.censored) if reader.censored else series


def _present(series: Series) -> Series:
    if (absent := np.isnan(series.values)).any():
        count, line = int(absent.sum()), series.lines[absent][0]
        note = f"skipped {counted(count, 'row')} with no value, first line {line}"
        series = replace(series.take(~absent), skipped=count).with_notes(note)
    if series.dates is not None and (undated := series.lines[np.isnat(series.dates)]).size:
        raise InputError(f"line {undated[0]} has a value and no date; add it")
    return series


def _groups(choice: Choice, keys: pd.DataFrame) -> dict[str, Array | slice]:
    rows = keys.groupby("symbol", sort=False).indices if "symbol" in keys else {}
    groups = {"".join(filter(str.isprintable, symbol)): rows[symbol] for symbol in rows}
    if not choice.symbols:
        return groups if 1 < len(groups) <= len(keys) / 2 else {"": slice(None)}
    by_key = {symbol.casefold(): symbol for symbol in groups}
    if unknown := [wanted for wanted in choice.symbols if wanted.casefold() not in by_key]:
        offered = listed(list(groups), 20)
        raise InputError(f"--column {unknown[0]!r} is neither a column nor one of {offered}")
    return {by_key[w.casefold()]: groups[by_key[w.casefold()]] for w in choice.symbols}


def _sorted(series: Series, body: Body, given: Format) -> Series:
    if given.newest_first:
        return series.take(slice(None, None, -1))
    if (keys := series.dates) is None and "order" in body.keys:
        order = body.keys["order"].loc[series.lines]
        keys = order.to_numpy() if order.is_unique and not order.hasnans else None
    if keys is None or (rising := keys[1:] >= keys[:-1]).all():
        return series
    result = series.take(np.argsort(keys, kind="stable"))
    if (keys[1:] <= keys[:-1]).all():
        return result.with_notes("reversed the rows, to put the oldest first")
    line = series.lines[1 + np.argmax(rising != (rising.mean() > 0.5))]
    return result.with_warnings(f"the rows are out of order at line {line}, and were sorted")


def _guessed(series: Series, kind: str) -> Series:
    values = series.values / (100 if kind == "percent-returns" else 1)
    series = replace(series, kind=kind, values=values)
    text = f"taken for {kind} from the values alone; if that is wrong, pass --kind"
    daily = series.dates is not None and (series.dates == series.dates.astype("M8[D]")).all()
    sure = daily and kind in ("prices", "returns")
    return series.with_notes(text) if sure else series.with_warnings(text)


def _checked(series: Series) -> Series:
    """Prices and returns have a range, an order, and one value for each date."""
    kinds.check_range(series.name, series.kind, values := series.values, lines := series.lines)
    if (dates := series.dates) is None:
        text = "with no dates, the first row was taken for the oldest; if not, pass --newest-first"
        return series.with_warnings(
            text if series.kind == "prices" and lines[0] < lines[-1] else ""
        )
    if not (repeats := int((same := dates[1:] == dates[:-1]).sum())):
        return series
    for i in np.flatnonzero(same & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)):
        raise InputError(
            f"lines {lines[i]} and {lines[i + 1]} conflict: both are for {iso_date(dates[i])}, "
            f"and {series.name!r} is {values[i]:.10g} and {values[i + 1]:.10g}; keep one"
        )
    if same.all():
        raise InputError(f"every row is for {iso_date(dates[0])}; see --date-column")
    series = replace(series.take(np.append(True, ~same)), skipped=series.skipped + repeats)
    return series.with_notes(f"skipped {counted(repeats, 'repeated row')}")
