"""Dates in any usual spelling. A column has one order of day and month throughout."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError
from rsrl.tables.format import Remarks, quoted
from rsrl.tables.numbers import is_missing, tidy, to_number
from rsrl.tables.words import plain

# A date's three numbers, which of their orders are open, microseconds since midnight, and
# microseconds ahead of UTC.
Parts = tuple[int, int, int, int, int, int]
ABSENT, SETTLED, YEAR_LAST, SHORT = range(4)

_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
CLOCK = re.compile(
    r"(?:^|[ t_,]+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b| de(?= )")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_TOKENS = re.compile(r"\d+|[^\d\s,./'年月日년월일-]+")
_ISO = re.compile(r"(\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?\n)*+")
_EPOCH = datetime.datetime(1970, 1, 1)
_SERIAL_EPOCH = 25_569  # 1970-01-01, in a spreadsheet's days since 1899-12-30


def text_parts(cell: str) -> Parts | None:
    """Split a date that is spelt out, or return None.

    >>> text_parts("Mon, 3rd Feb 2020")[:3], text_parts("03/02/2020")[3] == YEAR_LAST
    ((2020, 2, 3), True)
    """
    text, time, offset = _WEEKDAY.sub("", tidy(cell).lower()), 0, 0
    if clock := CLOCK.search(text):
        hour, minute, second, half, sign, hours, minutes = clock.groups("0")
        whole = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
        time = round(1e6 * (3600 * whole + 60 * int(minute) + float(second.replace(",", "."))))
        offset = (3600 * int(hours) + 60 * int(minutes)) * (-(10**6) if sign == "-" else 10**6)
        text = text[: clock.start()]
        if re.fullmatch(r"\d{8}", text):
            text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if numeric := _NUMERIC.fullmatch(text):
        a, _, b, c = numeric.groups()
        forms = {(4, 1): SETTLED, (4, 2): SETTLED, (1, 4): YEAR_LAST, (2, 4): YEAR_LAST}
        form = (forms | {(1, 2): SHORT, (2, 2): SHORT}).get((len(a), len(c)))
        return (int(a), int(b), int(c), form, time, offset) if form else None
    day = _named_day(text)
    return day and (*day, SETTLED, time, offset)


def _named_day(text: str) -> tuple[int, int, int] | None:
    if month := re.fullmatch(r"(\d{4})[-/m](\d\d)", text):
        return int(month[1]), int(month[2]), 1
    if month := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return int(month[2]), int(month[1]), 1
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return int(quarter[1]), 3 * int(quarter[2]) - 2, 1
    tokens = _TOKENS.findall(text)
    digits = [token for token in tokens if token.isdecimal() and len(token) <= 4]
    if len(tokens) == len(digits) == 3 and re.search("[年년]", text):
        return int(digits[0]), int(digits[1]), int(digits[2])
    words = [token for token in tokens if token not in digits]
    number = _MONTH.get(plain(words[0])) if len(words) == 1 else None
    if number and len(digits) == 1 and len(digits[0]) == 4:
        return int(digits[0]), number, 1
    if not number or len(digits) != 2:
        return None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return int(_century(np.array(int(year)))), number, int(day)


def number_parts(cell: str) -> Parts | None:
    """Split a date written as a number: 20240131, 202401, 2024, a serial day, or Unix time."""
    value = to_number(cell, "point") or to_number(cell, "comma") or 0
    if value % 1 == 0:
        whole = int(value)
        if 1800 <= whole <= 2200:
            return whole, 1, 1, SETTLED, 0, 0
        if 1800_01 <= whole <= 2200_12 and 1 <= whole % 100 <= 12:
            return whole // 100, whole % 100, 1, SETTLED, 0, 0
        if 1800_01_01 <= whole <= 2200_12_31:
            return whole // 10**4, whole // 100 % 100, whole % 100, SETTLED, 0, 0
    seconds = next((value / unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 < value / unit < 5e9), None)
    if 5000 < value < 80_000:  # 1913 to 2119
        seconds = round((value - _SERIAL_EPOCH) * 86_400)
    if seconds is None:
        return None
    moment = _EPOCH + datetime.timedelta(seconds=seconds)
    time = (moment - _EPOCH) % datetime.timedelta(days=1) // datetime.timedelta(microseconds=1)
    return moment.year, moment.month, moment.day, SETTLED, time, 0


def split_dates(cells: Sequence[str], lines: Sequence[int]) -> Array:
    """A row of `Parts` for each cell."""
    parts = np.zeros((len(cells), 6), np.int64)
    if _ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):  # the slow way names the line
            dates = pd.DatetimeIndex(np.array(cells, "datetime64[us]"))
            parts[:, :3], parts[:, 3] = np.c_[dates.year, dates.month, dates.day], SETTLED
            parts[:, 4] = (dates - dates.normalize()).asi8
            return parts
    for i, cell in enumerate(cells):
        if found := text_parts(cell) or number_parts(cell):
            parts[i] = found
        elif not is_missing(cell):
            raise InputError(
                f"line {lines[i]}: {quoted(cell)} is not a date; write it as 2024-01-31, or pass "
                "--date-column with another column or 'none'"
            )
    return parts


def join_dates(parts: Array, lines: Array, order: str | None, remarks: Remarks) -> Array:
    """Days in their own time zone, or moments in UTC if most days have several. NaT if absent."""
    present, form = parts[:, 3] != ABSENT, parts[:, 3].max()
    orders = [order] if order else ["mdy", "dmy", "ymd"][: int(form) if form > SETTLED else 1]
    if order and form == SETTLED:
        remarks.notes.append("the dates can be read in one way only, so --date-order is not needed")
    readings = {name: _days(parts, name) for name in orders}
    bad = {name: np.flatnonzero(np.isnat(days) & present) for name, days in readings.items()}
    valid = [name for name in orders if not bad[name].size]
    if not valid:
        name = min(orders, key=lambda name: bad[name].size)
        row, how = bad[name][0], f" in the order {name} (--date-order)" * int(form > SETTLED)
        shown = "-".join(f"{number:02d}" for number in parts[row, :3])
        raise InputError(f"line {lines[row]}: there is no date {shown}{how}; mend it")
    best = min(valid, key=lambda name: _gap_ratio(readings[name][present]))
    days = readings[best]
    if others := [name for name in valid if (readings[name] != days)[present].any()]:
        row = np.flatnonzero((readings[others[0]] != days) & present)[0]
        remarks.warnings.append(
            f"the order of day and month is a guess: line {lines[row]} was read as {days[row]}; "
            f"if it is {readings[others[0]][row]}, pass --date-order {others[0]}"
        )
    local = days + parts[:, 4].astype("timedelta64[us]")
    if len(pd.unique(local[present])) < 1.5 * len(pd.unique(days[present])):
        return days.astype("datetime64[us]")
    return local - parts[:, 5].astype("timedelta64[us]")


def _days(parts: Array, order: str) -> Array:
    year, month, day = (
        np.where(parts[:, 3] == SETTLED, parts[:, i], parts[:, order.index(letter)])
        for i, letter in enumerate("ymd")
    )
    year = _century(year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real & (year > 1677) & (year < 2262), days, np.datetime64("NaT"))


def _century(year: Array) -> Array:
    """Two digits stand for the latest such year up to the next one."""
    latest = datetime.date.today().year + 1
    return np.where(year < 100, latest - (latest - year) % 100, year)


def _gap_ratio(days: Array) -> float:
    """The longest step from row to row, over the usual one."""
    steps = np.abs(np.diff(days).astype(float))
    steps = steps[steps > 0]
    return float(steps.max() / np.median(steps)) if steps.size else 0.0
