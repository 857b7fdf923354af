"""From a path or standard input to rows of text."""

import codecs
import csv
import io
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass

from rsrl.core.checks import InputError
from rsrl.tables.format import Format, Remarks
from rsrl.tables.words import NON_ASCII

LIMIT = 500_000_000  # bytes; the file is held in memory
Row = tuple[int, list[str]]  # a line's number, and its cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = ("cp1252", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1254")
_BINARY = {
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; save it as CSV",
    b"%PDF": "a PDF file; pass CSV text or xlsx",
}


@dataclass(frozen=True)
class Source:
    """A table as text. ``separator`` is set where it is known."""

    data: bytes
    encoding: str
    separator: str | None

    def rows(self, separator: str) -> Iterator[Row]:
        """Every line that is not empty. pandas would hide line numbers and surplus cells."""
        text = io.TextIOWrapper(io.BytesIO(self.data), self.encoding)
        lines = map(str.strip, text) if separator == " " else text
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        try:
            for cells in reader:
                if reader.line_num > line and _swallows_rows(cells, separator):
                    raise csv.Error
                if cells:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(
                f"line {line} has a quotation mark that is not closed, or a huge cell; mend it"
            ) from None

    @property
    def ends_its_line(self) -> bool:
        return self.data[-4:].strip(b"\0").endswith((b"\n", b"\r"))


def open_source(path: str | os.PathLike[str], given: Format, remarks: Remarks) -> Source:
    """Read a file, or standard input for ``-``."""
    data = _read(path)
    if data.startswith(b"PK\x03\x04"):
        from rsrl.tables.workbook import sheet_as_text

        for flag, value in (("--encoding", given.encoding), ("--separator", given.separator)):
            if value:
                raise InputError(f"{flag} cannot apply to a workbook; leave it out")
        return Source(sheet_as_text(data, given.sheet, LIMIT, remarks).encode(), "utf-8", "\t")
    if given.sheet is not None:
        raise InputError("--sheet applies to xlsx workbooks only; leave it out")
    for mark, what in _BINARY.items():
        if data.startswith(mark):
            raise InputError(f"it is binary, {what}")
    encoding = _encoding(data, given.encoding, remarks)
    head = data[:65536].decode(encoding, "ignore")
    if not head.strip():
        raise InputError("it is empty")
    if re.search(r"[\x00-\x08\x0e-\x19]", head):
        raise InputError("it is binary, not a table; pass CSV text or xlsx")
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[?\s*\{\s*\")", head, re.IGNORECASE):
        raise InputError("it is HTML, XML or JSON, not a table; pass CSV text or xlsx")
    declared = re.match(r'"?sep=(.)"?[\r\n]', head, re.IGNORECASE)
    return Source(data, encoding, given.separator or (declared[1] if declared else None))


def _read(path: str | os.PathLike[str]) -> bytes:
    too_large = InputError(f"it is over the limit of {LIMIT / 1e6:g} MB; pass a part of it")
    try:
        if path == "-":
            data = sys.stdin.buffer.read(LIMIT + 1)
        elif os.stat(path).st_size > LIMIT:
            raise too_large
        else:
            with open(path, "rb") as file:
                data = file.read(LIMIT + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > LIMIT:
        raise too_large
    return data


def _encoding(data: bytes, given: str | None, remarks: Remarks) -> str:
    known = given or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known:
        if not _decodes(data, known):
            raise InputError(f"it is binary, or not {known} text; pass the right --encoding")
        return "utf-8-sig" if codecs.lookup(known).name == "utf-8" else known
    for name, zeros in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[:400:2])):
        if zeros.count(0) > 0.7 * len(zeros) and _decodes(data, name):
            return name
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    for name in _LEGACY:  # the code page in which the header makes sense
        head = data[:2000].decode(name, "ignore").casefold()
        if any(word in head for word in NON_ASCII) and _decodes(data, name):
            break
    else:
        name = "cp1252" if _decodes(data, "cp1252") else "latin-1"
    remarks.notes.append(f"not UTF-8, so read as {name} (--encoding)")
    return name


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try utf-8 or cp1252") from None
    return True


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines is really rows, caught by a stray quotation mark."""
    row = re.compile(rf"\n[^\n]*\d{re.escape(separator)}-?\d|\n[-\d.,]+\n")
    return separator == " " or any(row.search(cell) for cell in cells)
