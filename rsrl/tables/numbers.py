"""Numbers, with any decimal mark, thousands mark, currency sign or way to write a minus."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.tables.format import quoted

_MISSING = re.compile(
    r"(?i)[-.?\u2013\u2014]*|-?nan%?|n[./]?[ad]\.?|<na>|nat|null|none|nil|missing|\\n|k\.a\.|\$ ?-"
    r"|#(n/?[av].*|name\?|[\w/]+!)"
)
_CODES = "USD|EUR|GBP|GBX|GBp|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|BRL|MXN"
_UNIT = rf"[A-Z]{{0,2}}\$|[%¢-¥\u20a0-\u20bf円元]|{_CODES}|ZAR|RUB|TRY|kr\.?|zł|Kč|Fr\.|Rs\.?"
UNIT = re.compile(_UNIT)
CENSORED = re.compile(  # what a sensor writes outside its range
    r"(?i)\s*(?:(low?|niedrig|bas|bajo|laag)|(hi|high|hoch|haut|alto|hoog)|[<>≤≥]=?([\d., ]+))\s*"
)
_NOT_NUMBERS = re.compile(r"np\.\w+|[][(),]")  # in a list, as in [np.float64(1.5), 2.0]
_SIGNED = re.compile(r"([-+(]?) ?([\d.,][\d.,' ]*?(?:e[-+]?\d+)?) ?([-)]?)")
_SIGNS = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}
# Minus signs, an apostrophe, and invisible marks.
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\u202a\u202c\ufeff")
_BODY = r"([1-9]\d{0,2}(G\d{3})+|[1-9]\d?(G\d\d)+G\d{3}|\d+|(?=D\d))(D\d*)?(e[-+]?\d+)?"
_BODIES = {
    "point": re.compile(_BODY.replace("G", "[,' ]").replace("D", r"\.")),
    "comma": re.compile(_BODY.replace("G", "[.' ]").replace("D", ",")),
}
_PLAIN = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", re.sub("[²³¹]", "*", cell)).translate(_LOOKALIKES)
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(tidy(cell)))


def to_number(cell: str, mark: str) -> float | None:
    """The value if the decimal mark is ``"point"``, or ``"comma"``; a percent sign is dropped.

    >>> to_number("($1,234.5)", "point"), to_number("1.234,5 €", "comma"), to_number("1,5", "point")
    (-1234.5, 1234.5, None)
    """
    parts = _SIGNED.fullmatch(UNIT.sub(" ", tidy(cell), count=1).strip().lower().replace("  ", " "))
    if not parts or not _BODIES[mark].fullmatch(parts[2]):
        return None
    sign = _SIGNS.get((parts[1], parts[3]))
    return sign and sign * float(parts[2].translate(_PLAIN[mark]))


def is_number(cell: str) -> bool:
    return to_number(cell, "point") is not None or to_number(cell, "comma") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cells that can be read in one way only."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark in _BODIES if to_number(cell, mark) is not None] for cell in marked)
    votes = list(islice((marks[0] for marks in fits if len(marks) == 1), 25))
    return max(votes, key=votes.count, default=None)


class NumberReader:
    """Reads one column, a block at a time, with one decimal mark throughout.

    Attributes:
        units: the first line that has each unit, such as ``%``.
        censored: the first line and cell like ``<40``, which is 40, or ``Low``, which is -inf.
        warning: set if nothing in the table settles the decimal mark.
    """

    def __init__(self, name: str, given: str | None, elsewhere: str | None, separator: str) -> None:
        self._name, self._mark, self._elsewhere, self._separator = name, given, elsewhere, separator
        self.units: dict[str, int] = {}
        self.censored: tuple[int, str] | None = None
        self.warning = ""

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """The values, with NaN where one is missing."""
        self._mark = self._mark or decimal_mark(cells) or self._guess(cells)
        if self._mark != "comma" and not self.units:
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in cells], float)
                if not np.isinf(values).any():
                    return values
        return np.array([self._one(cell, line) for cell, line in zip(cells, lines, strict=True)])

    def read_lists(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """A list of values for each cell, which holds one as Python prints it."""
        lists = zip((_NOT_NUMBERS.sub(" ", cell).split() for cell in cells), lines, strict=True)
        return np.fromiter((self.read(x, [line] * len(x)).tolist() for x, line in lists), object)

    def _one(self, cell: str, line: int) -> float:
        value = to_number(cell, self._mark or "point")
        if value is None and is_missing(cell):
            return math.nan
        if value is None and (bound := CENSORED.fullmatch(cell)):
            self.censored = self.censored or (line, cell)
            return self._one(bound[3], line) if bound[3] else -math.inf if bound[1] else math.inf
        if value is None or math.isinf(value):
            problem = "is not a finite number; mend it, or leave the cell empty"
            if value is None and is_number(cell):
                problem = f"does not fit the decimal {self._mark}; mend it, or pass --decimal"
            raise InputError(f"line {line}: {quoted(cell)} in column {self._name!r} {problem}")
        unit = found[0] if (found := UNIT.search(tidy(cell))) else ""
        if value and unit not in self.units:
            for other, first in self.units.items():
                if (unit and other) or "%" in (unit, other):
                    raise InputError(
                        f"line {line}: {quoted(cell)} in column {self._name!r} is not in the unit "
                        f"of line {first} ({other or 'none'}); use one unit throughout"
                    )
            self.units[unit] = line
        return value

    def _guess(self, cells: Sequence[str]) -> str | None:
        """Choose where every mark has three digits after it, as in 1,234."""
        example = next((c for c in cells if ("." in c or "," in c) and is_number(c)), None)
        if example is None:
            return None
        usual = self._elsewhere or ("comma" if self._separator == ";" else "point")
        if not self._elsewhere and "." in example:
            usual = "point"
        spreads = {}  # 998 beside 1.002 speaks for thousands
        for mark in _BODIES:
            sizes = [abs(value) for cell in cells if (value := to_number(cell, mark))]
            spreads[mark] = np.log(sizes).std() - 1e-9 * (mark == usual)
        mark = min(spreads, key=spreads.__getitem__)
        certain = mark == "point" and self._separator == "," and "." in example
        if mark != self._elsewhere and not certain:
            value, other = to_number(example, mark), "comma" if mark == "point" else "point"
            self.warning = f"{quoted(example)} was read as {value:g}; else pass --decimal {other}"
        return mark
