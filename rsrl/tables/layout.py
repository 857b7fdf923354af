"""Where a table's cells are: its separator, its header and its first row of data."""

import re
from collections import Counter
from contextlib import suppress
from itertools import islice, pairwise, zip_longest
from statistics import median
from typing import NamedTuple

from rsrl.core.checks import InputError
from rsrl.core.limits import MAX_COLUMNS, MAX_FILE, check_limit
from rsrl.tables import words
from rsrl.tables.dates import text_parts
from rsrl.tables.format import SEPARATORS, Remarks, counted, quoted
from rsrl.tables.numbers import CENSORED, UNIT, decimal_mark, is_missing, is_number, tidy, to_number
from rsrl.tables.source import Row, Source

SAMPLE = 200  # rows that the layout is judged from
SNIFFED = 300_000  # bytes: of very long rows, the separator is judged from a few
DIGITS = 100  # a cell with so many is several values
VALUES = ("number", "date")


class Column:
    """A column as its header and the sample show it."""

    asset = ""  # from a second header row, or from its own header
    percent = False  # the header says so
    role: str | None = None
    dates: tuple[int, ...] = ()  # its date; a date and a time; a year, a month and a day; or none

    def __init__(self, place: int, type: str, separator: str, header: str, *cells: str) -> None:
        self.place, self.header, self.label = place, header, header or f"column {place + 1}"
        self.word, self.metric = words.plain(header), words.metric(header)
        self.type = type  # "number", "date", "text", or "" where the sample has nothing
        self.cells = [cell.strip() for cell in cells if not is_missing(cell)]
        mark = decimal_mark(self.cells) or ("comma" if separator == ";" else "point")  # roughly
        self.values = [to_number(cell, mark) or 0 for cell in self.cells if is_number(cell)]
        self.whole = all(value % 1 == 0 for value in self.values)
        self.ordered = sorted(self.values) in (self.values, self.values[::-1])

    @property
    def name(self) -> str:
        return self.asset or self.label


class Layout(NamedTuple):
    separator: str
    start: int  # the first line of data
    headers: list[list[str]]
    columns: list[Column]


def cell_type(cell: str) -> str:
    if is_missing(cell) or CENSORED.fullmatch(cell):
        return ""
    return "number" if is_number(cell) else "date" if text_parts(cell) else "text"


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "```")) and not is_missing(cells[0])


def is_data(cells: list[str], types: list[str]) -> bool:
    """Whether a row is like the body of the table, allowing for a spoilt cell."""
    if is_comment(cells):
        return False
    pairs = [(cell_type(c), t) for c, t in zip(cells, types, strict=False) if t in VALUES]
    if ("date", "date") in pairs:
        return len(cells) > 1
    right, wrong = sum(a == b for a, b in pairs), sum(a not in (b, "") for a, b in pairs)
    if wrong:  # a header may have whole numbers in it, such as Tokyo's tickers
        return right > 0 and any(re.fullmatch(r"\D?\d+[.,]\d+", c) and is_number(c) for c in cells)
    return right > 0 or not any(map(cell_type, cells))


def find_layout(source: Source, header: int | None, remarks: Remarks) -> Layout:
    separator = source.separator or _separator(source, header, remarks)
    rows = _sample(source, separator, header)
    if header and (not rows or rows[0][0] != header):
        raise InputError(f"--header {header} is an empty line, or past the end; pass another")
    check_limit("it", widest := max((len(r[1]) for r in rows), default=0), MAX_COLUMNS, "columns")
    check_limit("it", source.data.count(b"\n") * widest, MAX_FILE, "cells")
    types = _types([cells for _, cells in rows[bool(header) :] if not is_comment(cells)])
    first = _first_data(rows, types, header, remarks)
    above = [_header_cells(cells, separator) for _, cells in rows[:first]]
    sample = [cells for _, cells in rows[first:] if is_data(cells[:20], types)]
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(types)
    main = 0 if header else None if header == 0 else _main_header(above, types)
    names = [""] * width if main is None else _fit_names(above[main], sample, separator)
    if sum(text_parts(name) is not None for name in names) > max(1, len(names) / 2):
        raise InputError("its dates run along the header; transpose it, to a row for each date")
    if main is not None and main + 1 < first:
        remarks.notes.append(f"lines {rows[main][0]} to {rows[first - 1][0]} are the header")
    if titles := first if main is None else main:
        remarks.notes.append(f"skipped {counted(titles, 'line')} above the table")

    def padded(cells: list[str]) -> list[str]:
        return (cells + [""] * len(names))[: len(names)]

    others = [] if main is None else [padded(c) for c in above[max(main - 2, 0) :]]
    below = [names] if main is None else [names, *map(padded, above[main + 1 :])]
    types, down = padded(types), zip(names, *map(padded, sample), strict=True)
    columns = [Column(j, types[j], separator, *cells) for j, cells in enumerate(down)]
    for c, asset in zip(columns, _assets(names, others, types), strict=True):
        c.asset, c.percent = asset, any(re.search("(?i)%|percent", row[c.place]) for row in below)
    return Layout(separator, rows[first][0], [cells for _, cells in rows[:first]], columns)


def _sample(source: Source, separator: str, header: int | None, most: int = SAMPLE) -> list[Row]:
    rows = (r for r in source.rows(separator) if r[0] >= (header or 0) and "".join(r[1]).strip())
    return list(islice(rows, min(most, SAMPLE)))


def _separator(source: Source, header: int | None, remarks: Remarks) -> str:
    """The one that leaves the most digits in cells that are numbers or dates."""

    def share(cells: list[str]) -> float:
        whole = VALUES if cells[1:] else ["number"]  # 00:00:00,135 is a time and a value
        pairs = [(sum(map(str.isdecimal, c)), c) for c in cells[:SAMPLE] if c[:1] != "["]
        good = sum(n for n, cell in pairs if 0 < n < DIGITS and cell_type(cell) in whole)
        return good / max(sum(n for n, _ in pairs), 1)

    shares, samples, most = {}, {}, 5 + len(source.data[:SNIFFED].splitlines())
    for separator in SEPARATORS.values():
        with suppress(InputError):
            samples[separator] = [cells for _, cells in _sample(source, separator, header, most)]
            rows = [c for c in samples[separator] if re.search(r"\d", "".join(c))][-15:]
            shares[separator] = median([share(c) for c in rows if not is_comment(c)] or [0])
    for top, *rest in (samples[mark] for mark in "\t;|," if shares.get(mark)):
        if rest and len(top) == len(rest[-1]) > 1 and not re.search(r"\d", "".join(top)):
            shares.pop(" ", None)  # a header that fits the rows rules out spaces
    best = max(shares, key=shares.__getitem__, default=",")
    if "," not in samples:
        return best if shares.get(best, 0) > 0.9 else ","
    for name in ("comma", "space"):  # 1,5 and 1 500 are one number, or two
        rival = SEPARATORS[name]
        one_or_two = best == "\0" and shares.get(rival) == shares[best] > 0
        if one_or_two and _two_columns(samples[rival], name, remarks):
            return rival
    return best


def _two_columns(rows: list[list[str]], name: str, remarks: Remarks) -> bool:
    numeric = [all(map(is_number, cells)) for cells in rows]
    body = [cells for cells, found in zip(rows, numeric, strict=True) if found]
    if not body or max(map(len, body)) == 1:
        return False
    if any(re.fullmatch(r"0\d+(\.\d*)?", cell) for cells in body for cell in cells[1:]):
        return False
    above = [cells for cells in rows[: numeric.index(True)] if any(map(cell_type, cells))]
    if above and name == "comma":
        return len(above[-1]) > 1
    headed = above and all(len(cells) == len(above[-1]) > 1 for cells in body)
    if headed or counts_rows([cells[0] for cells in body]):
        return True
    example = next(SEPARATORS[name].join(cells) for cells in body if len(cells) > 1)
    remarks.warnings.append(f"{quoted(example)} was read as one number, not two (--separator)")
    return False


def counts_rows(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that rise by one, or fall by one."""
    whole = len(cells) > 2 and all(re.fullmatch(r"\s*\d{1,15}(\.0)?\s*", cell) for cell in cells)
    return whole and {float(b) - float(a) for a, b in pairwise(cells)} in ({1}, {-1})


def _types(rows: list[list[str]]) -> list[str]:
    """The commonest type of each column, in the last rows that have any value."""
    typed = (list(map(cell_type, cells)) for cells in reversed(rows))
    body = list(islice((row for row in typed if "number" in row or "date" in row), 60))
    counts = (Counter(filter(None, column)) for column in zip_longest(*body))
    return [max(count, key=count.__getitem__, default="") for count in counts]


def _first_data(rows: list[Row], types: list[str], header: int | None, remarks: Remarks) -> int:
    top = header is None and bool(rows) and not re.search(r"\d", "".join(rows[0][1]))
    named = top and any(map(CENSORED.fullmatch, rows[0][1]))  # there, Low is a column's name
    starts = (i for i in range(bool(header or named), len(rows)) if is_data(rows[i][1], types))
    first = next((i for i in starts if "".join(rows[i][1]).strip(" \t:-")), None)  # past a rule
    if first is None or not set(types) & set(VALUES):
        start = f"; line {rows[0][0]} is {quoted(' '.join(rows[0][1]))}" if rows else ""
        raise InputError(f"it has no numeric column, or no rows of data{start}")
    cells = [tidy(cell) for cell in rows[first][1]]
    if header is None and first == 0 and len(rows) > 2:  # pandas numbers unnamed columns from 0
        labels = cells[1:] if not cells[0] else cells
        fractions = not any(c.strip().isdecimal() for _, row in rows[1:] for c in row[-1:])
        if labels == [str(j) for j in range(len(labels))] and (fractions or not cells[0]):
            if cells[0]:
                remarks.warnings.append("line 1 was taken for a header; if not, pass --header 0")
            return 1
    named = any(words.known(cell) for _, above in rows[:first] for cell in above)
    if header is None and not named:  # a number among the titles is not the start
        for i, (_, later) in enumerate(rows[first + 1 : first + 10], first + 1):
            if any(map(words.known, later)) and not is_data(later, types):
                return i + _first_data(rows[i:], types, rows[i][0], remarks)
    while first > 1 and _damaged(rows[first - 1][1], types) and not is_comment(rows[first - 2][1]):
        first -= 1
    return first


def _damaged(cells: list[str], types: list[str]) -> bool:
    """Whether a row that is not clean data must still not pass for a header."""
    numbers = [c for c, kind in zip(cells, types, strict=False) if kind == "number"]
    broken = re.compile(r"(?i)\W*([a-z.]* ?-?\d+[.,]\d+\D*|inf(inity)?)")
    return not is_comment(cells) and any(map(broken.fullmatch, numbers))


def _header_cells(cells: list[str], separator: str) -> list[str]:
    cells = ["".join(c if c.isprintable() else " " for c in tidy(cell)).strip() for cell in cells]
    if cells[0].startswith(("#{", '#"', "```")) or re.match("sep=", cells[0], re.IGNORECASE):
        return []
    if separator == " ":
        text = re.sub(r"(?i)\b(adj\.?)\n", r"\1 ", "\n".join(cells).removeprefix("#\n"))
        return text.split("\n")
    return [cells[0].lstrip("# ") or cells[0], *cells[1:]]


def _main_header(above: list[list[str]], types: list[str]) -> int | None:
    """The row that names the most columns; among equals, the lowest."""
    width = sum(kind in VALUES for kind in types)

    def merit(i: int) -> tuple[int, int, int]:
        names = {c for c in above[i] if not is_missing(c) and not UNIT.fullmatch(c.strip("()[]"))}
        known = sum(words.known(c) or words.plain(c) == "r" for c in above[i] if c in names)
        return known, min(len(names), len(types)), i

    full = [i for i, cells in enumerate(above) if 2 * sum(map(bool, cells)) >= min(width, 4)]
    last = len(above) - 1
    full = [i for i in full if i > last - 4 and (len(above[i]) > 1 or len(types) == 1 or i == last)]
    if full and len(above[full[-1]]) == 1 and len(types) > 2:
        full.pop()  # a title over a table that has no header
    return max(full, key=merit, default=None)


def _fit_names(names: list[str], sample: list[list[str]], separator: str) -> list[str]:
    """Allow for R's header, which leaves out the column of row names."""
    filled = {len(cells) - (not cells[-1].strip()) for cells in sample}
    counter = re.fullmatch(words.COUNTER, first := words.plain(names[0])) or first in words.DATES
    if filled == {len(names) + 1} and not counter:
        labels = [cells[0] for cells in sample]
        if counts_rows(labels) or not any(map(is_number, labels)):
            return ["", *names]
    if separator == " " and sample and len(names) > max(filled):
        sizes = f"{len(names)} words for {max(filled)} columns"
        raise InputError(f"its header has {sizes}; quote the names that have spaces")
    return names


def _assets(names: list[str], others: list[list[str]], types: list[str]) -> list[str]:
    """The header row that tells apart columns of one name, as yfinance's ``Ticker`` does."""
    columns = [j for j, name in enumerate(names) if name and types[j] != "date"]
    repeated = len({names[j] for j in columns}) < len(columns)
    for cells in others:
        filled = cells.copy()
        for j in range(1, len(filled)):  # merged cells
            filled[j] = filled[j] or filled[j - 1]
        distinct = len({(filled[j], names[j]) for j in columns}) == len(columns)
        tickers = words.plain(cells[0]) in ("ticker", "symbols") and all(cells[1:])
        if cells != names and distinct and (repeated or tickers):
            return filled
    return [""] * len(names)
