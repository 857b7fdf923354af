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
    r"[-.?\u2013\u2014]*|-?nan%?|n[./]?[ad]\.?|<na>|nat|null|none|nil|missing|\\n|k\.a\.|\$ ?-"
    r"|#(n/?[av].*|name\?|[\w/]+!)",
    re.IGNORECASE,
)
_CODES = "USD|EUR|GBP|GBX|GBp|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|BRL|MXN"
_UNIT = rf"[A-Z]{{0,2}}\$|[%¢-¥\u20a0-\u20bf円元]|{_CODES}|ZAR|RUB|TRY|kr\.?|zł|Kč|Fr\.|Rs\.?"
UNIT = re.compile(_UNIT)
_SIGNED = re.compile(
    r"(?P<before>[-+(]?) ?(?P<body>[\d.,][\d.,' ]*?(e[-+]?\d+)?) ?(?P<after>[-)]?)"
)
_SIGNS = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("", "-"): -1, ("(", ")"): -1}
_LOOKALIKES = str.maketrans(
    "\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\u202a\u202c\ufeff"
)  # minus signs, an apostrophe, and invisible marks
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
    if not parts or not _BODIES[mark].fullmatch(parts["body"]):
        return None
    sign = _SIGNS.get((parts["before"], parts["after"]))
    return sign and sign * float(parts["body"].translate(_PLAIN[mark]))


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
        percent: whether the cells carry a percent sign.
        warning: set if nothing in the table settles the decimal mark.
    """

    def __init__(self, name: str, given: str | None, elsewhere: str | None, separator: str) -> None:
        self._name, self._mark, self._elsewhere, self._separator = name, given, elsewhere, separator
        self._units: dict[str, int] = {}  # the first line of each
        self.warning: str | None = None

    @property
    def percent(self) -> bool:
        return "%" in self._units

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """The values, with NaN where one is missing."""
        self._mark = self._mark or decimal_mark(cells) or self._guess(cells)
        if self._mark != "comma" and not self._units:
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in cells], float)
                if not np.isinf(values).any():
                    return values
        return np.array([self._one(cell, line) for cell, line in zip(cells, lines, strict=True)])

    def _one(self, cell: str, line: int) -> float:
        value = to_number(cell, self._mark or "point")
        if value is None and is_missing(cell):
            return math.nan
        if value is None or math.isinf(value):
            problem = "is not a finite number; mend it, or leave the cell empty"
            if value is None and is_number(cell):
                problem = f"does not fit the decimal {self._mark}; mend it, or pass --decimal"
            raise InputError(f"line {line}: {quoted(cell)} in column {self._name!r} {problem}")
        unit = found[0] if (found := UNIT.search(tidy(cell))) else ""
        if value and unit not in self._units:
            for other, first in self._units.items():
                if (unit and other) or "%" in (unit, other):
                    raise InputError(
                        f"line {line}: {quoted(cell)} in column {self._name!r} is not in the unit "
                        f"of line {first} ({other or 'none'}); use one unit throughout"
                    )
            self._units[unit] = line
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
            self.warning = (
                f"{quoted(example)} was read as {to_number(example, mark):g}; if that is wrong, "
                f"pass --decimal {'comma' if mark == 'point' else 'point'}"
            )
        return mark
