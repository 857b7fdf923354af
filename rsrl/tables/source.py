"""From a path or standard input to rows of text."""

import csv
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from rsrl.core import limits
from rsrl.core.checks import InputError
from rsrl.tables import convert
from rsrl.tables.format import Format, Remarks
from rsrl.tables.words import NON_ASCII

Row = tuple[int, list[str]]  # a line's number, and its cells

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_LEGACY = ("cp1252", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1254")
_BINARY = {
    rb"\x1f\x8b": "a gzip archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    rb"PAR1": "a Parquet file; save it as CSV",
    rb"%PDF": "a PDF file; pass CSV text or xlsx",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save the values with numpy.save",
    rb"(?s).{,40}brain\.Event": "TensorBoard's events; download a scalar from it as CSV",
}


class Source(NamedTuple):
    """A table as text. ``separator`` is set where it is known, and ``log`` if it is of training."""

    data: bytes
    encoding: str = "utf-8"
    separator: str | None = ","
    log: bool = False

    def rows(self, separator: str) -> Iterator[Row]:
        """Every line that is not empty. pandas would hide line numbers and surplus cells."""
        text = io.TextIOWrapper(io.BytesIO(self.data), self.encoding)
        lines = map(str.strip, text) if separator == " " else text
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        swallowed = re.compile(rf"\n[^\n]*\d{re.escape(separator)}-?\d|\n[-\d.,]+\n").search
        try:
            for cells in reader:
                if reader.line_num > line and (separator == " " or any(map(swallowed, cells))):
                    raise csv.Error  # rows, caught in one cell by a stray quotation mark
                if cells:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(f"line {line} has a quotation mark left open; mend it") from None


def open_source(path: Path | None, given: Format, remarks: Remarks) -> Source:
    """Read a file, a folder of logs, or standard input for None."""
    if path and (monitors := sorted(path.glob("*monitor.csv"))):
        given.refuse("cannot apply to a folder", "encoding", "separator", "sheet")
        return Source(convert.from_monitors(monitors, remarks))
    if path and path.is_dir():
        if not (logs := [*path.glob("evaluations.npz"), *path.glob("progress.csv")]):
            raise InputError("cannot read it: a folder with no monitor.csv logs; pass a file")
        remarks.notes.append(f"read its {(path := logs[0]).name}")
    most = limits.MAX_FILE
    data = limits.read_limited(path, most, "it") if path else sys.stdin.buffer.read(most + 1)
    limits.check_limit("it", len(data), most, "bytes")
    if data.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        given.refuse("applies to text only", "encoding", "separator")
        if data.startswith(b"PK") and b".npy" not in data[:300]:  # the first member's name
            return Source(convert.from_workbook(data, given.sheet, remarks), separator="\t")
        given.refuse("applies to xlsx workbooks only", "sheet")
        return Source(convert.from_arrays(data, path.stem if path else "", remarks), log=True)
    given.refuse("applies to xlsx workbooks only", "sheet")
    for mark, what in _BINARY.items():
        if re.match(mark, data):
            raise InputError(f"it is binary, {what}")
    encoding = _encoding(data, given.encoding, remarks)
    if not (head := data[:65536].decode(encoding, "ignore")).strip():
        raise InputError("it is empty")
    if found := re.search(r"(?i)[\x00-\x08\x0e-\x19]|^\s*<(!doctype|html|\?xml|table)", head):
        what = "HTML or XML" if found[1] else "binary"
        raise InputError(f"it is {what}, not a table; pass CSV text or xlsx")
    if re.match(r'\s*(\{\s*"|\[\s*([{[]|-?[\d.]+\s*,))', head):
        given.refuse("cannot apply to JSON", "separator")
        return Source(convert.from_json(data.decode(encoding)))
    limits.check_lines(data)
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE))  # RLlib's lists are long
    declared = re.match(r'"?sep=(.)"?[\r\n]', head, re.IGNORECASE)
    return Source(data, encoding, given.separator or (declared[1] if declared else None))


def _encoding(data: bytes, given: str | None, remarks: Remarks) -> str:
    """A detector tells the forms of Unicode. For a code page, a header has too few letters."""
    wide = b"\0" in data[:400] and from_bytes(data[:4096], cp_isolation=_WIDE).best()
    if _decodes(data, name := given or (wide.encoding if wide else "utf-8")):
        return "utf-8-sig" if re.fullmatch("(?i)utf.?8", name) else name
    if given or wide or data.startswith("\ufeff".encode()):
        raise InputError(f"it is binary, or not {name} text; pass the right --encoding")
    heads = {name: data[:2000].decode(name, "ignore").casefold() for name in _LEGACY}
    likely = [name for name, head in heads.items() if any(word in head for word in NON_ASCII)]
    name = next(name for name in [*likely, "cp1252", "latin-1"] if _decodes(data, name))
    remarks.notes.append(f"not UTF-8, so read as {name} (--encoding)")
    return name


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        return data.decode(encoding) is not None
    except UnicodeError:
        return False
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try utf-8 or cp1252") from None
