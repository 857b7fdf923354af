"""One sheet of an xlsx workbook, as tab-separated text with a line for each of its rows."""

import io
import re
import warnings
import zipfile
import zlib

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell

from rsrl.core.checks import InputError, check_choice
from rsrl.tables.format import Remarks, listed

_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, SyntaxError, TypeError)


def sheet_as_text(data: bytes, name: str | None, limit: int, remarks: Remarks) -> str:
    """The named sheet, or else the visible one that has the most numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > limit:
                raise InputError(f"unpacked, it is over the limit of {limit / 1e6:g} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if name is not None:
                check_choice("--sheet", name, [sheet.title for sheet in book.worksheets])
            texts = {title: _text(book, title) for title in ([name] if name else names)}
        chosen = max(texts, key=lambda title: len(re.findall(r"(?m)(^|\t)-?\d", texts[title])))
    except InputError:
        raise
    except (*_DAMAGE, ValueError):
        raise InputError(
            "it is binary: a zip archive or a damaged workbook; unpack it, or save it as CSV"
        ) from None
    if not texts[chosen].strip():
        raise InputError(f"the sheet {chosen!r} is empty, or its formulas were never calculated")
    if sum(bool(text.strip()) for text in texts.values()) > 1:
        remarks.warnings.append(f"read only the sheet {chosen!r} of {listed(names)} (--sheet)")
    return texts[chosen]


def _text(book: openpyxl.Workbook, title: str) -> str:
    book[title].reset_dimensions()  # some programs state them wrongly
    rows = [[_cell(cell) for cell in row] for row in book[title].iter_rows()]
    width = max(map(len, rows), default=0)
    return "".join("\t".join(row) + "\t" * (width - len(row)) + "\n" for row in rows)


def _cell(cell: ReadOnlyCell) -> str:
    value = cell.value
    if isinstance(value, int | float) and "%" in cell.number_format:
        return f"{100 * value:.15e}%"
    if isinstance(value, float):  # 1.2340 cannot be taken for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else re.sub(r'[\s"]+', " ", str(value))
