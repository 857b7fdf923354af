"""The rows of data, in blocks, so that memory holds numbers and not text."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import dropwhile, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError
from rsrl.tables.columns import Choice
from rsrl.tables.dates import number_parts, read_dates, text_parts
from rsrl.tables.format import Format, Remarks, counted, quoted
from rsrl.tables.layout import Column, Layout, cell_type, is_comment
from rsrl.tables.numbers import NumberReader, decimal_mark, to_number
from rsrl.tables.source import Row, Source

BLOCK = 300_000  # cells parsed at once: a few tens of MB as text
FOOTER = 30  # the most lines that may follow the data
_SUMMARY = r"(?i)\s*((grand )?totals?|sum(me)?|gesamt|mean|average|avg|median|min|max|std|count)\W*"


class Body(NamedTuple):
    """The chosen columns, each with an entry for each row. ``keys`` is indexed by line."""

    keys: pd.DataFrame
    columns: dict[Column, tuple[NumberReader, Array]]
    dates: dict[tuple[int, ...], Array]


def read_body(
    source: Source, layout: Layout, choice: Choice, given: Format, remarks: Remarks
) -> Body:
    mark = decimal_mark(cell for c in layout.columns if c.type == "number" for cell in c.cells)
    marks = given.decimal, mark, layout.separator
    readers = {c: NumberReader(c.label, *marks) for c in choice.columns}
    blocks: dict[Column | str, list[Array]] = defaultdict(list)
    texts: dict[tuple[int, ...], list[str]] = {c.dates: [] for c in choice.columns if c.dates}
    for lines, cells in _blocks(_data_rows(source, layout, choice, remarks), layout, remarks):
        blocks["line"].append(np.array(lines))
        for group, text in texts.items():
            text += _date_text([cells[j] for j in group])
        for c, reader in readers.items():
            read = reader.read_lists if c.role == "windows" else reader.read
            blocks[c].append(read(cells[c.place], lines))
        for key, j in choice.keys.items():
            blocks[key].append(_key(cells[j], None if key == "symbol" else mark or "point"))
    at = np.concatenate(blocks["line"])
    return Body(
        pd.DataFrame({key: np.concatenate(blocks[key]) for key in choice.keys}, at),
        {c: (reader, np.concatenate(blocks.pop(c))) for c, reader in readers.items()},
        {group: read_dates(text, at, given.date_order, remarks) for group, text in texts.items()},
    )


def _blocks(
    rows: Iterator[Row], layout: Layout, remarks: Remarks
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """Line numbers, and the cells of each column."""
    width, short = len(layout.columns), []
    named = max((c.place + 1 for c in layout.columns if c.header), default=width)
    while True:
        lines, flat = [], []  # a list for each row would keep the garbage collector busy
        for line, cells in islice(rows, max(BLOCK // width, 100)):
            if len(cells) != width:
                if "".join(cells[width:]).strip() or layout.separator == " ":
                    raise InputError(
                        f"line {line} has {len(cells)} cells, and the table has {width} columns; "
                        "quote any number that holds the separator, or pass --separator or --header"
                    )
                short += [line] * (len(cells) < named)
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            flat += cells
        if not lines:
            break
        yield lines, [flat[j::width] for j in range(width)]
    if short:
        text = f"{counted(len(short), 'row')} with too few cells, first line {short[0]}"
        remarks.warnings.append(f"{text}: the last cells were taken to be the missing ones")


def _data_rows(source: Source, layout: Layout, choice: Choice, remarks: Remarks) -> Iterator[Row]:
    """The rows between the header and the footer, less blank ones and comments."""
    last: deque[Row] = deque()
    skipped = 0
    for row in dropwhile(lambda row: row[0] < layout.start, source.rows(layout.separator)):
        cells = row[1]
        if not cells[0][-1:].isdecimal() or cells[0][0] == "#":  # most rows need no closer look
            if not "".join(cells).strip():
                continue
            if is_comment(cells) or cells in layout.headers:  # of files joined end to end
                skipped += 1
                continue
        last.append(row)
        if len(last) > FOOTER + 2:
            yield last.popleft()
    _drop_footer(last, layout, choice, remarks)
    ended = source.data[-4:].strip(b"\0").endswith((b"\n", b"\r"))
    if len(last) > 1 and len(last[-1][1]) < len(last[-2][1]) and not ended:
        remarks.warnings.append(f"skipped line {last.pop()[0]}, the last, which is cut short")
    if not last:
        raise InputError("it has no rows of data")
    if skipped:
        remarks.notes.append(f"skipped {counted(skipped, 'line')} of comment or repeated header")
    yield from last


def _drop_footer(block: deque[Row], layout: Layout, choice: Choice, remarks: Remarks) -> None:
    """Remove totals, sources and disclaimers from the end."""
    dates = [column.dates[0] for column in choice.columns if column.dates]
    dropped: list[Row] = []
    while block and len(dropped) < FOOTER:
        cells = block[-1][1] + [""] * len(layout.columns)
        if dates:
            ends = not any(text_parts(cells[j]) or number_parts(cells[j]) for j in set(dates))
        else:
            prose = {*map(cell_type, cells)} - {"", "date"} == {"text"}
            labels = [cells[c.place] for c in layout.columns if c.type != "text" or not c.place]
            ends = prose or any(re.fullmatch(_SUMMARY, label) for label in labels)
            ends = ends and not re.fullmatch(r"\W*inf(inity)?\s*", cells[0].lower())
        if not ends:
            break
        dropped.append(block.pop())
    if dropped:
        line, cells = dropped[-1]
        count, text = counted(len(dropped), "line"), quoted(" ".join(cells))
        remarks.warnings.append(f"skipped {count} below the data, from line {line}: {text}")


def _date_text(columns: list[list[str]]) -> list[str]:
    """Join a date with its time, or a year with its month and day."""
    if len(columns) != 2:
        return ["-".join(map(str.strip, cells)) for cells in zip(*columns, strict=True)]
    days, times = ([cell.strip() for cell in column] for column in columns)
    times = [":".join(re.findall("..", t.zfill(6))) if t.isdecimal() else t for t in times]
    return [day and f"{day} {time}".strip() for day, time in zip(days, times, strict=True)]


def _key(cells: list[str], mark: str | None) -> Array:
    """Counters as numbers, with NaN for what is none; with no ``mark``, labels."""
    if mark is None:
        return np.array([cell.strip() for cell in cells], object)
    with suppress(ValueError):
        return np.array(cells, float)
    return np.array([to_number(cell, mark) for cell in cells], float)
