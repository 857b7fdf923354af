"""Which columns to read: the values, their dates, and the symbols of a long table."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from rsrl.core.checks import InputError
from rsrl.tables import words
from rsrl.tables.dates import CLOCK, number_parts
from rsrl.tables.format import Format, Remarks, listed
from rsrl.tables.layout import Layout, counts_rows
from rsrl.tables.numbers import decimal_mark, is_missing, is_number, to_number


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    asset: str
    role: str | None
    dates: tuple[int, ...]  # a date; a date and a time; a year, a month and a day; or nothing

    @property
    def name(self) -> str:
        return self.asset or self.header


@dataclass(frozen=True)
class Choice:
    columns: list[Column]
    counter: int | None  # the column that orders rows which have no dates
    symbol: int | None  # the column that says whose each row is
    symbols: list[str]  # those that the user asked for
    training: bool  # whether the rows are counted in episodes or steps


def choose(layout: Layout, given: Format, remarks: Remarks) -> Choice:
    names = [words.plain(name) for name in layout.names]
    dates = _dates(layout, names, given.date_column)
    used = {j for group in dates for j in group}
    counters = [j for j in range(len(names)) if j not in used and _counts(layout, j, bool(dates))]
    symbol = next(
        (j for j, name in enumerate(names) if name in words.SYMBOLS and _labels(layout, j)), None
    )
    monitor = not dates and _is_monitor(layout, names, counters)
    every = []
    for j, header in enumerate(layout.names):
        role = "reward" if monitor and names[j] == "r" else words.role(header)
        own = max((group for group in dates if group[0] < j), default=dates[0] if dates else ())
        if j not in used and j != symbol:
            every.append(Column(j, header or f"column {j + 1}", layout.assets[j], role, own))
    usable = [c for c in every if c.index not in counters and _numeric(layout, c)]
    if _all_tickers(usable):
        usable = [replace(column, role=None) for column in usable]
    if joined := not any(column.role for column in usable):
        usable = [_split(column) for column in usable]

    chosen: list[Column] = []
    symbols = []
    for wanted in given.columns:
        found = _named(wanted, every, usable, layout)
        if not found and symbol is None:
            raise _unknown("--column", wanted, [column.name for column in usable or every])
        chosen += [column for column in found if column not in chosen]
        symbols += [wanted] * (not found)
    if not chosen:
        chosen = _best(usable, layout)
        if joined and chosen:  # SPY beside Gold Price
            chosen = sorted(chosen + _other_assets(usable), key=lambda column: column.index)
        chosen = chosen or _unnamed(usable)
        if not chosen:
            raise InputError(f"it has no numeric column among {listed([c.header for c in every])}")
        left = [c for c in every if c.index not in [*counters, *(c.index for c in chosen)]]
        if headers := list(dict.fromkeys(c.header for c in left if layout.names[c.index])):
            remarks.notes.append(f"left out {listed(headers)} (--column)")
    order = next((j for j in counters if layout.types[j] == "number"), None)
    training = any(names[j] in words.TRAINING for j in counters)
    return Choice(chosen, None if dates or monitor else order, symbol, symbols, training)


def _is_monitor(layout: Layout, names: list[str], counters: list[int]) -> bool:
    """Stable-Baselines3's reward, length and time. R, L and T are tickers too."""
    if "r" not in names:
        return False
    if "l" not in names:
        return "t" in names and names.index("t") in counters
    return all(value % 1 == 0 for value in _values(layout, names.index("l")))


def _best(columns: Sequence[Column], layout: Layout) -> list[Column]:
    """For each asset, the columns of the best role."""
    ranks = {role: rank for rank, role in enumerate(words.ROLES)}
    best: dict[str, int] = {}
    filled = {c.asset for c in columns if c.role and layout.types[c.index]}
    named = [
        (column, ranks[column.role])
        for column in columns
        if column.role and (layout.types[column.index] or column.asset not in filled)
    ]
    for column, rank in named:
        best[column.asset] = min(rank, best.get(column.asset, rank))
    return [column for column, rank in named if rank == best[column.asset]]


def _unnamed(columns: Sequence[Column]) -> list[Column]:
    """Every series of a wide table. One LOW or OPEN may be a ticker."""
    if len({words.plain(column.header) for column in columns} & words.OTHER_PRICES) > 2:
        headers = listed([column.header for column in columns])
        raise InputError(f"it has no closing price; choose with --column from {headers}")
    return [column for column in columns if words.plain(column.header) not in words.VOLUMES]


def _all_tickers(columns: Sequence[Column]) -> bool:
    """Whether NAV is one ticker among several."""
    known = [c.header for c in columns if words.plain(c.header) in words.KNOWN and c.role]
    return known == ["NAV"] and sum(c.header.isupper() and len(c.header) <= 5 for c in columns) > 3


def _other_assets(columns: Sequence[Column]) -> list[Column]:
    """The columns that are no other figure of an asset that has been found."""
    assets = {column.asset for column in columns if column.role}
    figures = words.OTHER_PRICES | words.VOLUMES
    return [
        column
        for column in columns
        if not any(
            re.search(rf"(?<![^\W_]){re.escape(a)}(?![^\W_])", column.header) for a in assets
        )
        and not figures & set(map(words.plain, re.split(r"[\W_]+", column.header)))
        and not column.role
    ]


def _split(column: Column) -> Column:
    asset, role = words.asset_and_role(column.header)
    return replace(column, asset=column.asset or asset, role=role)


def _named(wanted: str, every: list[Column], usable: list[Column], layout: Layout) -> list[Column]:
    """The columns of a header, of an asset, or at a position."""
    key = " ".join(wanted.casefold().split())
    split = {column.index: column for column in usable}
    columns = [split.get(column.index, column) for column in every]
    of_asset = [column for column in usable if column.asset.casefold() == key]
    return (
        [c for c in columns if c.header == wanted]
        or [c for c in columns if key in (c.header.casefold(), f"{c.asset} {c.header}".casefold())]
        or _best(of_asset, layout)
        or of_asset
        or [column for column in columns if key == str(column.index + 1)]
    )


def _unknown(flag: str, wanted: str, names: list[str]) -> InputError:
    nearest = difflib.get_close_matches(wanted, names, n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"{flag} {wanted!r} is not in it{hint}; choose from {listed(names, 20)}")


def _cells(layout: Layout, j: int) -> list[str]:
    return [row[j].strip() for row in layout.sample if not is_missing(row[j])]


def _values(layout: Layout, j: int) -> list[float]:
    """Roughly: the decimal mark is not settled yet."""
    cells = list(filter(is_number, _cells(layout, j)))
    if (mark := decimal_mark(cells)) is None:  # 1.600 and 1,600 may both be whole
        mark = "comma" if layout.separator == ";" else "point"
    return [to_number(cell, mark) or 0 for cell in cells]


def _labels(layout: Layout, j: int) -> bool:
    cells = _cells(layout, j)
    repeats = all(map(str.isdecimal, cells)) and len(set(cells)) <= len(cells) / 2
    return layout.types[j] == "text" or (bool(cells) and repeats)


def _numeric(layout: Layout, column: Column) -> bool:
    """A close that cannot be read counts, so that it is refused and not passed over."""
    kind = layout.types[column.index]
    if kind == "text" and column.role:
        return any(re.search(r"\d", cell) for cell in _cells(layout, column.index))
    return kind == "number" or (not kind and bool(layout.names[column.index]))


def _counts(layout: Layout, j: int, dated: bool) -> bool:
    """Whether a column numbers the rows. DAY and STEP are tickers too, so the cells have a say."""
    name, cells = words.plain(layout.names[j]), _cells(layout, j)
    if len(layout.names) == 1 or not cells or words.role(name):
        return False
    values = _values(layout, j)
    whole = all(value % 1 == 0 for value in values)
    if name in words.COUNTERS or (j == 0 and not layout.names[0] and any(layout.names)):
        return whole or (not dated and values == sorted(values) and j == 0)
    if name in words.TIMES | words.DATES or (name == "t" and not dated):
        return whole or values in (sorted(values), sorted(values, reverse=True))
    return counts_rows(cells) and (j == 0 or min(values) in (0, 1))


def _dates(layout: Layout, names: list[str], given: str | None) -> list[tuple[int, ...]]:
    """The date columns: one, or one for each block of a table whose blocks stand side by side."""
    everywhere = range(len(names))
    if given is not None:
        if given.casefold() == "none":
            return []
        found = [j for j in everywhere if layout.names[j].casefold() == given.strip().casefold()]
        found = found or [j for j in everywhere if given == str(j + 1)]
        if not found:
            raise _unknown("--date-column", given, [*filter(None, layout.names), "none"])
    else:
        found = [j for j in everywhere if _holds_dates(layout, j, names[j])]
        found.sort(key=lambda j: (names[j] not in words.DATES, layout.types[j] != "date"))
        if {"year", "month", "day"} <= set(names) and all(names[j] == "year" for j in found):
            return [tuple(map(names.index, ("year", "month", "day")))]
        if {"year", "month"} <= set(names) and all(names[j] == "year" for j in found):
            return []  # the year alone would put twelve rows on one date
    if not found:
        return []
    blocks = [j for j in found if _same_heading(names[j], names[found[0]])]
    if len(blocks) > 1 and all(b - a > 1 for a, b in pairwise(sorted(blocks))):
        return [(j,) for j in sorted(blocks)]
    clocks = [j for j in everywhere if j != found[0] and _holds_times(layout, j, names[j])]
    return [(found[0], *clocks[:1])]


def _same_heading(name: str, first: str) -> bool:
    return name == first or (
        "date" in name and "date" in first and first != "date"  # Date AAPL, Date MSFT
    )


def _holds_dates(layout: Layout, j: int, name: str) -> bool:
    cells = _cells(layout, j)
    if layout.types[j] != "number":  # what is called a date must be read as one, or refused
        spelt = name in words.DATES and any(re.search(r"\d", cell) for cell in cells)
        return layout.types[j] == "date" or spelt
    values = _values(layout, j)
    called_date = name in words.DATES - {"data", "timestamp"} | {"year", "yyyymm", "yyyymmdd"}
    if len(layout.names) == 1 or not values:
        return False
    if sum(map(bool, map(number_parts, cells))) <= 0.9 * len(cells):
        return called_date and min(values) > 10_000  # 31012024 must not pass for a counter
    if called_date:
        return True
    steps = [b - a for a, b in pairwise(values)]
    ordered = all(step >= 0 for step in steps) or all(step <= 0 for step in steps)
    if name in words.TIMES | words.DATES:
        return min(values) > 1e7 and (ordered or name != "data")
    whole = all(value % 1 == 0 for value in values) and min(values) > 20_000
    packed = all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d", cell) for cell in cells)
    return j == 0 and (packed or not name) and ordered and whole


def _holds_times(layout: Layout, j: int, name: str) -> bool:
    cells = _cells(layout, j)
    packed = name in words.TIMES and all(re.fullmatch(r"\d{1,6}", cell) for cell in cells)
    return bool(cells) and (packed or all(CLOCK.fullmatch(cell.lower()) for cell in cells))
