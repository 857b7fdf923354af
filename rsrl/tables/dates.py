"""Dates in any usual spelling. A column has one order of day and month throughout."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd
from babel.dates import get_month_names

from rsrl.core.checks import Array, InputError
from rsrl.tables.format import Remarks, quoted
from rsrl.tables.numbers import is_missing, tidy, to_number
from rsrl.tables.words import plain

# A day, as 2020-2-3 or, while its order is open, as 3/2/2020; and seconds into it, in UTC.
Parts = tuple[str, float]

_LANGUAGES = ("en", "de", "de_AT", "fr", "es", "it", "pt", "nl")
_MONTH = (
    {"maerz": 3, "mrz": 3, "mrt": 3}
    | {  # a month's name, or three or more letters of it
        plain(name)[:length]: month
        for language in _LANGUAGES
        for month, name in get_month_names(locale=language).items()
        for length in range(3 + name.startswith("jui"), len(name) + 1)
    }
)
CLOCK = re.compile(
    r"(?:^|[ t_,]+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_RAY = re.compile(r"_(\d\d)-(\d\d)-(\d\d)$")  # as in 2024-01-31_12-00-00
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b| de(?= )")
_FORMS = {  # <2> stands for a month's name
    r"(\d{4})([-/.]| ?[年년]) ?(\d\d?)(?:\2| ?[月월]) ?(\d\d?) ?[.日일]?": r"\1-\3-\4",
    r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?": r"\1/\3/\4",
    r"(\d{4})(?:[-/m](\d\d)|\W*<(\d+)>\W*)": r"\1-\2\3-1",
    r"(?:(\d\d?)[-/]|<(\d+)>\W*)(\d{4})": r"\3-\1\2-1",
    r"(\d{4})\W*<(\d+)>\W*(\d\d?)\W*": r"\1-\2-\3",
    r"(?:(\d\d?)\W*<(\d+)>|<(\d+)>\W*(\d\d?)\b)\W*(\d\d|\d{4})\W*": r"\5-\2\3-\1\4",
}
_ISO = re.compile(r"([12]\d{3}-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?\n)*+")
_SERIAL_EPOCH = 25_569  # 1970-01-01, in a spreadsheet's days since 1899-12-30
DAY = 86_400  # seconds


def text_parts(cell: str) -> Parts | None:
    """Split a date that is spelt out, or return None.

    >>> text_parts("Mon, 3rd Feb 2020"), text_parts("03/02/2020 0:01")
    (('2020-2-3', 0.0), ('03/02/2020', 60.0))
    """
    text, time = tidy(cell).lower(), 0.0
    if len(text) > 60:
        return None
    text = _RAY.sub(r" \1:\2:\3", text)
    if clock := CLOCK.search(text):
        hour, minute, second, half, sign, hours, minutes = clock.groups("0")
        whole = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
        ahead = (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)
        time = 60 * (60 * whole + int(minute) - ahead) + float(second.replace(",", "."))
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text[: clock.start()])
    return (day, time) if (day := _day(text)) else None


@lru_cache
def _day(text: str) -> str | None:
    text = re.sub(r"[- ]?q([1-4])$", lambda quarter: f"<{3 * int(quarter[1]) - 2}>", text)
    text = _WEEKDAY.sub("", text)
    text = re.sub(r"[^\W\d]{3,}", lambda word: f"<{_MONTH.get(plain(word[0]))}>", text)
    found = (m.expand(x) for form, x in _FORMS.items() if (m := re.fullmatch(form, text)))
    return next(found, None)


def number_parts(cell: str) -> Parts | None:
    """Split a date written as a number: 20240131, 202401, 2024, a serial day, or Unix time."""
    value = to_number(cell, "point") or to_number(cell, "comma") or 0
    if packed := re.fullmatch(r"(1[89]\d\d|2[01]\d\d)(?:(0[1-9]|1[0-2])(\d\d)?)?\.0", str(value)):
        return "-".join(packed.groups("1")), 0
    seconds = next((value / unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 < value / unit < 5e9), None)
    if 5000 < value < 80_000:  # 1913 to 2119
        seconds = round((value - _SERIAL_EPOCH) * DAY)
    day, time = divmod(seconds or 0, DAY)
    return None if seconds is None else (str(np.datetime64(int(day), "D")), time)


def read_dates(cells: Sequence[str], lines: Array, order: str | None, remarks: Remarks) -> Array:
    """Days in their own time zone, or moments in UTC if most days have several. NaT if absent."""
    if not order and _ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):  # the slow way names the line
            moments = np.array(cells, "datetime64[us]")
            return _coarsest(moments.astype("datetime64[D]"), moments)
    texts, times = np.full(len(cells), "", object), np.zeros(len(cells))
    for i, cell in enumerate(cells):
        if found := text_parts(cell) or number_parts(cell):
            texts[i], times[i] = found
        elif not is_missing(cell):
            raise InputError(
                f"line {lines[i]}: {quoted(cell)} is not a date; write it as 2024-01-31, or pass "
                "--date-column with another column or 'none'"
            )
    (codes, distinct), present = pd.factorize(texts), texts != ""
    is_open = any("/" in text for text in distinct)
    if order and not is_open:
        remarks.notes.append("the dates can be read in one way only, so --date-order is not needed")
    orders = [order] if order else ["mdy", "dmy", "ymd"][: 3 if is_open else 1]
    readings = {x: np.array([_date(t, x) for t in distinct], "M8[D]")[codes] for x in orders}
    bad = {name: np.flatnonzero(np.isnat(days) & present) for name, days in readings.items()}
    if not (valid := [name for name in orders if not bad[name].size]):
        name = min(orders, key=lambda name: bad[name].size)
        row, how = bad[name][0], f" in the order {name} (--date-order)" * is_open
        raise InputError(f"line {lines[row]}: there is no date {cells[row]}{how}; mend it")
    days = min((readings[name] for name in valid), key=lambda days: _gap_ratio(days[present]))
    if others := [name for name in valid if (readings[name] != days)[present].any()]:
        row = np.flatnonzero((readings[others[0]] != days) & present)[0]
        remarks.warnings.append(
            f"the order of day and month is a guess: line {lines[row]} was read as {days[row]}; "
            f"if it is {readings[others[0]][row]}, pass --date-order {others[0]}"
        )
    return _coarsest(days, days + np.round(1e6 * times).astype("timedelta64[us]"))


def _coarsest(days: Array, moments: Array) -> Array:
    daily = pd.Series(moments).nunique() < 1.5 * pd.Series(days).nunique()
    return days.astype("datetime64[us]") if daily else moments


def _date(day: str, order: str) -> datetime.date | None:
    """Two digits stand for the latest such year up to the next one."""
    with suppress(ValueError):
        n = dict(zip(order if "/" in day else "ymd", map(int, re.split("[-/]", day)), strict=True))
        latest = datetime.date.today().year + 1
        year = latest - (latest - n["y"]) % 100 if n["y"] < 100 else n["y"]
        if pd.Timestamp.min.year < year < pd.Timestamp.max.year:
            return datetime.date(year, n["m"], n["d"])
    return None


def _gap_ratio(days: Array) -> float:
    """The longest step from row to row, over the usual one."""
    steps = np.abs(np.diff(days).astype(float))
    return float(steps.max() / np.median(steps[steps > 0])) if steps.any() else 0.0
