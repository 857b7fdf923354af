"""Workbooks, arrays, JSON logs and folders of monitor logs, as text for the one reader."""

import io
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from rsrl.core import limits
from rsrl.core.checks import InputError, check_choice
from rsrl.tables.format import Remarks, listed


@contextmanager
def _failing_as(message: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a parser may raise anything on a damaged file
        raise InputError(message) from error


@_failing_as("it is binary: a zip archive or a damaged workbook; unpack it, or save it as CSV")
def from_workbook(data: bytes, name: str | None, remarks: Remarks) -> bytes:
    """The named sheet, or else the visible one that has the most numbers."""
    limits.check_archive("it", data)
    with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if name is not None:
            check_choice("--sheet", name, [sheet.title for sheet in book.worksheets])
        texts = {title: _sheet(book, title) for title in ([name] if name else names)}
    chosen = max(texts, key=lambda title: len(re.findall(r"(?m)(^|\t)-?\d", texts[title])))
    if not texts[chosen].strip():
        raise InputError(f"the sheet {chosen!r} is empty, or its formulas were never calculated")
    if sum(bool(text.strip()) for text in texts.values()) > 1:
        remarks.warnings.append(f"read only the sheet {chosen!r} of {listed(names)} (--sheet)")
    return texts[chosen].encode()


def _sheet(book: openpyxl.Workbook, title: str) -> str:
    book[title].reset_dimensions()  # some programs state them wrongly
    rows, width = [], 0
    for row in book[title].iter_rows():
        rows.append(row)
        if row or len(rows) > limits.MAX_ROWS:
            limits.check_shape("a sheet", len(rows), width := max(width, len(row)), limits.MAX_ROWS)
    return "".join("\t".join(map(_cell, row)) + "\t" * (width - len(row)) + "\n" for row in rows)


def _cell(cell: openpyxl.cell.ReadOnlyCell) -> str:
    if isinstance(value := cell.value, int | float) and "%" in cell.number_format:
        return f"{100 * value:.15e}%"
    if isinstance(value, float):  # 1.2340 cannot be taken for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else re.sub(r'[\s"]+', " ", str(value))


@_failing_as("it is damaged, or holds a pickle, which could run code; save a plain array")
def from_arrays(data: bytes, stem: str, remarks: Remarks) -> bytes:
    """A column for each one-dimensional array of an npy or npz file."""
    if data.startswith(b"PK"):
        limits.check_archive("it", data)
    arrays = np.load(io.BytesIO(data))
    if isinstance(arrays, np.ndarray):
        arrays = {stem if stem[:1].isalpha() else "values": arrays}
    elif {"timesteps", "results"} <= {*arrays}:  # EvalCallback's, with a row for each evaluation
        times, each = (results := arrays["results"]).shape[:2]
        remarks.notes.append(f"pooled {times:,} evaluations; for the last one, pass --last {each}")
        arrays = {"episode_reward": results.ravel()}
    arrays = {name: array.squeeze() for name, array in arrays.items()}
    limits.check_shape("it", max(x.size for x in arrays.values()), len(arrays))
    others = listed([f"{name} {x.shape}" for name, x in arrays.items() if x.ndim != 1])
    if not (columns := {name: pd.Series(x) for name, x in arrays.items() if x.ndim == 1}):
        raise InputError(f"it has only {others}; save one dimension, with a value for each episode")
    remarks.warnings += [f"left out {others}, not of one dimension"] * bool(others)
    return _text(pd.DataFrame(columns))


@_failing_as("it is not a log in JSON: a record on each line, or a list of them or of numbers")
def from_json(text: str) -> bytes:
    """Records are flattened as Ray's CSV logger does it. A list in the list is TensorBoard's."""
    if not text.lstrip().startswith("["):
        text = "[" + ",".join(filter(str.strip, text.split("\n"))) + "]"
    columns: dict[str, dict[int, object]] = defaultdict(dict)
    for row, record in enumerate(records := limits.parse_limited("it", json.loads, text)):
        if isinstance(record, list):
            record = dict(zip(("Wall time", "Step", "Value"), record, strict=True))
        pending = list(record.items()) if isinstance(record, dict) else [("values", record)]
        for name, value in pending:
            if isinstance(value, dict):
                pending += [(f"{name}/{key}", item) for key, item in value.items()]
            else:
                columns[name][row] = value
    limits.check_shape("it", len(records), len(columns))
    return _text(pd.DataFrame(columns, range(len(records)), dtype=object))


def from_monitors(files: list[Path], remarks: Remarks) -> bytes:
    """The workers' episodes in the order of their ends, as ``load_results`` has them."""
    limits.check_limit("it", sum(file.stat().st_size for file in files), limits.MAX_FILE, "bytes")
    frames, environments, names = [], set(), [file.name for file in files]
    for file in files:
        first, _, rest = file.read_bytes().partition(b"\n")
        with _failing_as(f"{file.name} is not as Monitor wrote it; pass it alone"):
            header = limits.parse_limited(file.name, json.loads, first[1:] or "{}")
            whole = io.BytesIO(rest[: rest.rfind(b"\n") + 1] or b"r,t")  # less a row being written
            frame = pd.read_csv(whole, usecols=["r", "t"], dtype=float, index_col=False)
            frames.append(frame.assign(t=frame["t"] + header.get("t_start", 0)))
            environments |= {str(header.get("env_id"))} - {"None"}
    if len(environments) > 1:
        raise InputError(f"its logs are of {listed(sorted(environments))}; pass those of one")
    workers = all(re.fullmatch(r"\d+\.monitor\.csv", name) for name in names) or not names[1:]
    (remarks.notes if workers else remarks.warnings).append(f"pooled {listed(names)}, by time")
    return _text(pd.concat(frames).sort_values("t", kind="stable"))


def _text(frame: pd.DataFrame) -> bytes:
    return frame.to_csv(index=False, na_rep="nan").encode(errors="replace")
