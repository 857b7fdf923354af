"""From a file to its series: in order, without gaps, and each of a known kind."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError
from rsrl.tables import kinds
from rsrl.tables.body import Body, read_body
from rsrl.tables.columns import Choice, Column, choose
from rsrl.tables.dates import join_dates
from rsrl.tables.format import OUTCOMES, Format, Remarks, counted, listed
from rsrl.tables.layout import find_layout
from rsrl.tables.series import Series, iso_date
from rsrl.tables.source import open_source


def read_series(path: str | os.PathLike[str], **given: Any) -> list[Series]:
    """The series in a CSV file, an xlsx workbook, or standard input (``"-"``).

    Keywords override its guesses as the flags of ``rsrl risk`` do, as in ``date_order="dmy"``;
    ``columns`` takes a list.

    Returns:
        A series for each column or asset, oldest first, with its ``name``, ``kind``, ``values``,
        ``dates``, ``notes`` and ``warnings``.

    Raises:
        InputError: the file cannot be read, or a guess needs a keyword. It names the line.
    """
    chosen = Format(**given)
    file = "standard input" if path == "-" else os.fspath(path)
    try:
        return _read(path, file, chosen)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _read(path: str | os.PathLike[str], file: str, given: Format) -> list[Series]:
    remarks = Remarks()
    source = open_source(path, given, remarks)
    layout = find_layout(source, given.header, remarks)
    choice = choose(layout, given, remarks)
    body = read_body(source, layout, choice, given, remarks)
    del source
    if given.date_order and not body.dates:
        raise InputError("it has no dates, so --date-order cannot apply; leave it out")
    if given.newest_first and body.dates:
        raise InputError("its dates give the order, so --newest-first cannot apply; leave it out")
    found = list(_unsorted(file, choice, body, given, remarks))
    empty = [series.name for _, series in found if len(series.values) < 2]
    if len(empty) == len(found) or (empty and given.columns):
        raise InputError(f"it has fewer than two numbers in {listed(empty)}; see --column")
    dropped = (f"left out {listed(empty)}, with fewer than two numbers",) if empty else ()
    found = [(c, _sorted(s, body, given)) for c, s in found if len(s.values) >= 2]

    percent = {j: reader.percent or layout.percent[j] for j, reader in body.readers.items()}
    stated = [given.kind or kinds.stated_kind(c.role, percent[c.index]) for c, _ in found]
    looks = [
        (series.name, kinds.likely_kind(series.values, column.role, bool(column.dates)))
        for (column, series), kind in zip(found, stated, strict=True)
        if not kind
    ]
    guess = "rewards" if choice.training or not looks else kinds.common_kind(looks)
    names, result = Counter(series.name for _, series in found), []
    for (column, series), kind in zip(found, stated, strict=True):
        name = series.name + f" ({column.index + 1})" * (names[series.name] > 1)
        series = replace(series, name=name, kind=kind or guess).with_warnings(*dropped)
        in_percent = body.readers[column.index].percent if given.kind else percent[column.index]
        result.append(_checked(series, in_percent, guessed=not kind))
    return result


def _unsorted(
    file: str, choice: Choice, body: Body, given: Format, remarks: Remarks
) -> Iterator[tuple[Column, Series]]:
    """Each column's values in the file's order; in a long table, for each symbol."""
    dates = {
        group: join_dates(parts, body.lines, given.date_order, remarks)
        for group, parts in body.dates.items()
    }
    for symbol, rows in _groups(choice, body).items():
        for column in choice.columns:
            values, notes = body.values[column.index], tuple(remarks.notes)
            days, absent = dates.get(column.dates), np.isnan(values[rows])
            kept = rows[~absent]
            if days is not None and (undated := kept[np.isnat(days[kept])]).size:
                raise InputError(f"line {body.lines[undated[0]]} has a value and no date; add it")
            if absent.any():
                count, line = counted(int(absent.sum()), "row"), body.lines[rows[absent][0]]
                notes += (f"skipped {count} with no value, first line {line}",)
            name = f"{symbol} {column.name}" if symbol and choice.columns[1:] else symbol
            series = Series(
                name or column.name,
                file,
                column.header,
                "",
                values[kept],
                None if days is None else days[kept],
                body.lines[kept],
                column.role == "adjusted",
                int(absent.sum()),
                notes,
                (*remarks.warnings, *filter(None, [body.readers[column.index].warning])),
            )
            yield column, series


def _groups(choice: Choice, body: Body) -> dict[str, Array]:
    everything = {"": np.arange(len(body.lines))}
    if body.symbols is None:
        return everything
    codes, symbols = pd.factorize(body.symbols)
    rows = pd.Series(codes).groupby(codes).indices
    groups = {"".join(filter(str.isprintable, s)): rows[i] for i, s in enumerate(symbols)}
    if not choice.symbols:
        return groups if 1 < len(groups) <= len(codes) / 2 else everything
    by_key = {symbol.casefold(): symbol for symbol in groups}
    for wanted in choice.symbols:
        if wanted.casefold() not in by_key:
            raise InputError(
                f"--column {wanted!r} is neither a column nor one of {listed(list(groups), 20)}"
            )
    return {by_key[w.casefold()]: groups[by_key[w.casefold()]] for w in choice.symbols}


def _sorted(series: Series, body: Body, given: Format) -> Series:
    if given.newest_first:
        return series.take(slice(None, None, -1))
    keys = series.dates
    if keys is None and body.counter is not None:
        keys = body.counter[np.searchsorted(body.lines, series.lines)]
        if np.isnan(keys).any() or len(pd.unique(keys)) < len(keys):
            return series
    if keys is None or (rising := keys[1:] >= keys[:-1]).all():
        return series
    if (keys[1:] <= keys[:-1]).all():
        series = series.with_notes("reversed the rows, to put the oldest first")
    else:
        line = series.lines[1 + np.argmax(rising != (rising.mean() > 0.5))]
        series = series.with_warnings(
            f"the rows are out of order at line {line}, and were sorted; check it for a mistake"
        )
    return series.take(np.argsort(keys, kind="stable"))


def _checked(series: Series, percent: bool, guessed: bool) -> Series:
    """Apply the rules of the series' kind."""
    kind = series.kind
    if guessed:
        text = f"taken for {kind} from the values alone; if that is wrong, pass --kind"
        sure = series.dates is not None and kind in ("prices", "returns")
        series = series.with_notes(text) if sure else series.with_warnings(text)
    if kind in OUTCOMES:
        if re.search("mean|avg|average", series.column, re.IGNORECASE):
            series = series.with_warnings(
                "the column holds means, whose tail is milder than episodes'"
            )
        diverged = "if a missing value stands for a failure, the tail is worse than this"
        return series.with_warnings(diverged) if series.skipped else series
    if kind == "percent-returns" or (percent and kind != "prices"):
        series = replace(series, values=series.values / 100)
    kinds.check_range(series.name, kind, series.values, series.lines)
    if kind == "prices" and series.dates is None and series.lines[0] < series.lines[-1]:
        return series.with_warnings(
            "with no dates, the first row was taken for the oldest; if it is the newest, "
            "pass --newest-first"
        )
    return _once_a_date(series)


def _once_a_date(series: Series) -> Series:
    """Drop rows that repeat another, and refuse those that contradict it."""
    if (dates := series.dates) is None or not (same := dates[1:] == dates[:-1]).any():
        return series
    values, lines, repeats = series.values, series.lines, int(same.sum())
    for i in np.flatnonzero(same & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)):
        raise InputError(
            f"lines {lines[i]} and {lines[i + 1]} conflict: both are for {iso_date(dates[i])}, "
            f"and {series.name!r} is {values[i]:.10g} and {values[i + 1]:.10g}; keep one"
        )
    if same.all():
        raise InputError(f"every row is for {iso_date(dates[0])}; see --date-column")
    series = replace(series.take(np.append(True, ~same)), skipped=series.skipped + repeats)
    return series.with_notes(f"skipped {counted(repeats, 'repeated row')}")
