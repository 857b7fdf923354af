"""The rows of data, in blocks, so that memory holds numbers and not text."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.tables.columns import Choice
from rsrl.tables.dates import number_parts, split_dates, text_parts
from rsrl.tables.format import Format, Remarks, counted, quoted
from rsrl.tables.layout import Layout, cell_type, is_comment
from rsrl.tables.numbers import NumberReader, decimal_mark, to_number
from rsrl.tables.source import Row, Source

BLOCK = 300_000  # cells parsed at once: a few tens of MB as text
FOOTER = 30  # the most lines that may follow the data
_SUMMARY = re.compile(
    r"\s*((grand )?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|std|count)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Body:
    """The chosen columns. Every array has an entry for each row."""

    lines: Array
    values: dict[int, Array]
    readers: dict[int, NumberReader]
    dates: dict[tuple[int, ...], Array]  # not yet joined
    counter: Array | None
    symbols: Array | None


def read_body(
    source: Source, layout: Layout, choice: Choice, given: Format, remarks: Remarks
) -> Body:
    numeric = [j for j, kind in enumerate(layout.types) if kind == "number"]
    mark = decimal_mark(row[j] for row in layout.sample for j in numeric)
    readers = {
        c.index: NumberReader(c.header, given.decimal, mark, layout.separator)
        for c in choice.columns
    }
    values: dict[int, list[Array]] = {j: [] for j in readers}
    dates: dict[tuple[int, ...], list[Array]] = {c.dates: [] for c in choice.columns if c.dates}
    numbers, counter, symbols = [], [], []
    for lines, cells in _blocks(_data_rows(source, layout, choice, remarks), layout, remarks):
        numbers.append(np.array(lines))
        for group, parts in dates.items():
            parts.append(split_dates(_date_text([cells[j] for j in group]), lines))
        for j, reader in readers.items():
            values[j].append(reader.read(cells[j], lines))
        if choice.counter is not None:
            counter.append(_counter(cells[choice.counter], mark or "point"))
        if choice.symbol is not None:
            symbols.append(np.array([cell.strip() for cell in cells[choice.symbol]], object))
    return Body(
        np.concatenate(numbers),
        {j: np.concatenate(parts) for j, parts in values.items()},
        readers,
        {group: np.concatenate(parts) for group, parts in dates.items()},
        np.concatenate(counter) if counter else None,
        np.concatenate(symbols) if symbols else None,
    )


def _blocks(
    rows: Iterator[Row], layout: Layout, remarks: Remarks
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """Line numbers, and the cells of each column."""
    width, short = len(layout.names), []
    named = max(j + 1 for j, name in enumerate(layout.names) if name or not j)
    while True:
        lines, flat = [], []  # a list for each row would keep the garbage collector busy
        for line, cells in islice(rows, max(BLOCK // width, 100)):
            if len(cells) != width:
                if "".join(cells[width:]).strip() or layout.separator == " ":
                    raise InputError(
                        f"line {line} has {len(cells)} cells, and the table has {width} columns; "
                        "quote any number that holds the separator, or pass --separator or --header"
                    )
                short += [line] * (len(cells) < (named if any(layout.names) else width))
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            flat += cells
        if not lines:
            break
        yield lines, [flat[j::width] for j in range(width)]
    if short:
        remarks.warnings.append(
            f"{counted(len(short), 'row')} with too few cells, first line {short[0]}: "
            "the last cells were taken to be the missing ones"
        )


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
    if len(last) > 1 and len(last[-1][1]) < len(last[-2][1]) and not source.ends_its_line:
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
        cells = block[-1][1] + [""] * len(layout.names)
        if dates:
            ends = not any(text_parts(cells[j]) or number_parts(cells[j]) for j in set(dates))
        else:
            types = {cell_type(cell) for cell in cells}
            labels = (c for c, kind in zip(cells, layout.types, strict=False) if kind != "text")
            ends = ("text" in types and "number" not in types) or any(
                map(_SUMMARY.fullmatch, [cells[0], *labels])
            )
            ends = ends and not re.fullmatch(r"\W*inf(inity)?\s*", cells[0].lower())
        if not ends:
            break
        dropped.append(block.pop())
    if dropped:
        line, cells = dropped[-1]
        remarks.warnings.append(
            f"skipped {counted(len(dropped), 'line')} below the data, from line {line}: "
            f"{quoted(' '.join(cells))}"
        )


def _date_text(columns: list[list[str]]) -> list[str]:
    """Join a date with its time, or a year with its month and day."""
    if len(columns) != 2:
        return ["-".join(map(str.strip, cells)) for cells in zip(*columns, strict=True)]
    days, times = ([cell.strip() for cell in column] for column in columns)
    times = [":".join(re.findall("..", t.zfill(6))) if t.isdecimal() else t for t in times]
    return [day and f"{day} {time}".strip() for day, time in zip(days, times, strict=True)]


def _counter(cells: list[str], mark: str) -> Array:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([to_number(cell, mark) for cell in cells], float)
