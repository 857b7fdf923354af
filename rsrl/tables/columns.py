"""Which columns to read: the values, their dates, and the symbols of a long table."""

import difflib
import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from rsrl.core.checks import InputError
from rsrl.tables import words
from rsrl.tables.dates import CLOCK, number_parts
from rsrl.tables.format import Format, Remarks, listed
from rsrl.tables.layout import Column, counts_rows
from rsrl.tables.logs import HIDDEN
from rsrl.tables.numbers import is_number

_NEW_EPISODES = ("episodesthisiter", "numepisodes")  # in a row of RLlib's
RISING = 20  # rows in a row: no outcomes rise for so long by chance


class Choice(NamedTuple):
    columns: list[Column]
    keys: dict[str, int]  # the columns that order the rows, group them, or count in them
    symbols: list[str]  # those that the user asked for
    training: bool  # whether the rows are counted in episodes or steps


def choose(table: list[Column], given: Format, log: bool, remarks: Remarks) -> Choice:
    dates = _dates(table, given.date_column)
    events = [c for c in table if "EGV" in c.cells]  # Dexcom's mark of a reading
    labels = events + [c for c in table if c.word in words.SYMBOLS and _labels(c)]
    used = {j for group in dates for j in group} | {c.place for c in labels[:1]}
    every = [c for c in table if c.place not in used]
    counters = [c for c in every if _counts(c, table, bool(dates))]
    monitor = not dates and _is_monitor({c.word: c for c in table}, counters)
    training = any(re.fullmatch(words.TRAINING, c.metric) for c in counters)
    training |= any(re.search("__MIN$|^(done|terminated)$", c.header) for c in table)
    for c in every:
        c.role = "reward" if monitor and c.word == "r" else words.role(c.header, log or training)
        c.dates = max((g for g in dates if g[0] < c.place), default=dates[0] if dates else ())
        if c.role and not c.asset:
            c.asset = c.header.rpartition(" - ")[0]  # a run, in Weights & Biases
    usable = [c for c in every if _numeric(c) and c not in counters]
    for c in _tickers(usable, table):
        c.role = None
    if joined := not any(c.role for c in usable):
        metrics = {c.header.rpartition(" - ")[2]: c for c in usable if "/" in c.header}
        if training and not given.columns and len(metrics) > 1:  # named as train/loss is
            raise InputError(f"it has no reward; choose with --column from {listed([*metrics])}")
        for c in usable:
            asset, c.role = words.asset_and_role(c.header)
            c.asset = c.asset or asset

    found = {wanted: _named(wanted, every, usable) for wanted in given.columns}
    symbols = [wanted for wanted in found if not found[wanted]]
    if symbols and not labels:
        raise _unknown("--column", symbols[0], [c.name for c in usable or every])
    if not (chosen := list(dict.fromkeys(c for columns in found.values() for c in columns))):
        chosen = _best(usable)
        if joined and chosen:  # SPY beside Gold Price
            chosen = sorted(chosen + _other_assets(usable), key=lambda c: c.place)
        if chosen and any(c.word == "trainingiteration" for c in table):  # RLlib repeats figures
            chosen = [min(chosen, key=lambda c: (c.header.startswith("eval"), len(c.header)))]
        if not (chosen := chosen or _unnamed(usable, training or not dates)):
            raise InputError(f"it has no numeric column among {listed([c.name for c in every])}")
        taken = {*counters, *chosen}
        if left := {c.header: c for c in every if c.header and c not in taken}:
            remarks.notes.append(f"left out {listed([*left])} (--column)")

    bands = {c.header: c.values for c in table}  # Weights & Biases gives each point's least value
    if any(bands.get(f"{c.header}__MIN", c.values) != c.values for c in chosen):
        remarks.warnings.append(f"the chart's points are means, {HIDDEN}")
    elif training and (sign := _sign_of_means(table, counters, chosen)):
        remarks.warnings.append(f"{sign}, so the rows may be means, {HIDDEN}")
    scope = chosen[0].word.partition("histstats")[0]
    ordering = [c for c in counters if c.type == "number" and not (dates or monitor)]
    keys = {
        "order": sorted(ordering, key=lambda c: not c.ordered),
        "episode": [c for c in counters if re.fullmatch(words.EPISODE, c.metric)],
        "step": [c for c in counters if re.fullmatch(words.STEP, c.metric)],
        "new": [c for c in table if c.word in [scope + name for name in _NEW_EPISODES]],
        "symbol": labels,
    }
    places = {key: columns[0].place for key, columns in keys.items() if columns}
    return Choice(chosen, places, symbols or ["EGV"] * bool(events), training)


def _sign_of_means(table: list[Column], counters: list[Column], chosen: list[Column]) -> str:
    """What shows that a row of a training log stands for several episodes, if no name says so."""
    if any(c.role == "windows" or re.search(words.MEAN, c.metric) for c in chosen):
        return ""
    for c in table:
        length = re.fullmatch(words.LENGTH, c.metric) and not re.search(words.MEAN, c.metric)
        if length and c.type == "number" and not c.whole:
            return f"the lengths in {c.header!r} are not whole numbers"
    episodes = [c for c in counters if re.fullmatch(words.EPISODE, c.metric)]
    for c in episodes[:1]:
        if (rises := [b - a for a, b in pairwise(c.values)]) and (rise := median(rises)) > 1:
            return f"{c.header!r} rises by about {rise:g} from row to row"
    rounds = [c for c in counters if re.fullmatch(words.ROUND, c.metric)]
    if rounds and not episodes and len(set(rounds[0].values)) == len(rounds[0].values):
        return f"there is one row for each {rounds[0].header!r}"
    return ""


def _is_monitor(named: dict[str, Column], counters: list[Column]) -> bool:
    """Stable-Baselines3's reward, length and time. R, L and T are tickers too."""
    return "r" in named and (named["l"].whole if "l" in named else named.get("t") in counters)


def _best(columns: Sequence[Column]) -> list[Column]:
    """For each asset, the columns of the best role, among those that have values."""
    ranks = {c: (not c.type, [*words.ROLES].index(c.role)) for c in columns if c.role}
    best = {c.asset: ranks[c] for c in sorted(ranks, key=ranks.__getitem__, reverse=True)}
    return [c for c, rank in ranks.items() if rank == best[c.asset]]


def _unnamed(columns: Sequence[Column], log: bool) -> list[Column]:
    """Every series of a wide table. One LOW or OPEN may be a ticker."""
    if len({c.word for c in columns} & words.OTHER_PRICES) > 2:
        headers = listed([c.header for c in columns])
        raise InputError(f"it has no closing price; choose with --column from {headers}")
    kept = [c for c in columns if c.word not in words.VOLUMES]
    return [c for c in kept if not (log and re.fullmatch(words.AUXILIARY, c.metric))] or kept


def _tickers(columns: Sequence[Column], table: list[Column]) -> list[Column]:
    """Those whose role is a coincidence: COST by the day, or NAV among several tickers."""
    named = [c for c in columns if c.role]
    several = sum(c.header.isupper() and len(c.header) <= 5 for c in columns) > 3
    if several and [c.header for c in named if not words.is_ticker(c.header)] == ["NAV"]:
        return named
    sensor = any(c.word in ("cgm", "time", "timestamp") for c in table)
    return [c for c in named if c.dates and words.is_ticker(c.header) and not sensor]


def _other_assets(columns: Sequence[Column]) -> list[Column]:
    """The columns that are no other figure of an asset that has been found."""
    assets = "|".join(re.escape(c.asset) for c in columns if c.role)
    owned = re.compile(rf"(?<![^\W_])({assets})(?![^\W_])").search
    figures = words.OTHER_PRICES | words.VOLUMES
    others = [c for c in columns if not c.role and not owned(c.header)]
    return [c for c in others if figures.isdisjoint(map(words.plain, re.split(r"[\W_]", c.header)))]


def _named(wanted: str, every: list[Column], usable: list[Column]) -> list[Column]:
    """The columns of a header, of an asset, or at a position."""
    key = " ".join(wanted.casefold().split())
    of_asset = [c for c in usable if c.asset.casefold() == key]
    return (
        [c for c in every if c.label == wanted]
        or [c for c in every if key in (c.label.casefold(), f"{c.asset} {c.label}".casefold())]
        or _best(of_asset)
        or of_asset
        or [c for c in every if key == str(c.place + 1)]
    )


def _unknown(flag: str, wanted: str, names: list[str]) -> InputError:
    nearest = difflib.get_close_matches(wanted, names, n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return InputError(f"{flag} {wanted!r} is not in it{hint}; choose from {listed(names, 20)}")


def _labels(c: Column) -> bool:
    repeats = all(map(str.isdecimal, c.cells)) and 0 < len(set(c.cells)) <= len(c.cells) / 2
    return c.type == "text" or repeats


def _numeric(c: Column) -> bool:
    """A close that cannot be read counts, so that it is refused and not passed over."""
    if c.type == "text" and c.role:
        return any(re.search(r"\d|^\[", cell) for cell in c.cells)
    sparse = not c.type and bool(c.header) and (not c.cells or any(map(is_number, c.cells)))
    return (c.type == "number" or sparse) and not c.header.endswith(("__MIN", "__MAX"))


def _counts(c: Column, table: list[Column], dated: bool) -> bool:
    """Whether a column counts rows or time. DAY and STEP are tickers too, so cells have a say."""
    if not c.cells or words.role(c.header, training=True):
        return False
    counter = bool(re.fullmatch(words.COUNTER, c.metric))
    time = c.metric in {*words.TIMES, *words.DATES, "ts"} or re.fullmatch(words.TIME, c.metric)
    if len(table) == 1:
        return bool(counter or time) and c.ordered
    if counter or (c.place == 0 and not c.header and any(other.header for other in table)):
        return c.whole or (c.ordered and not dated)
    if time or (c.metric == "t" and not dated):
        return c.whole or c.ordered
    steps = {round(b - a, 6) for a, b in pairwise(c.values)}
    if len(c.values) > RISING and min(steps) > 0:  # Unix time, or a count under any name
        return 1e9 < c.values[0] < 2e9 or ((c.whole or len(steps) == 1) and not dated)
    return counts_rows(c.cells) and (c.place == 0 or min(c.values) in (0, 1))


def _dates(table: list[Column], given: str | None) -> list[tuple[int, ...]]:
    """The date columns: one, or one for each block of a table whose blocks stand side by side."""
    if given is None:
        found = [c for c in table if _holds_dates(c)] if table[1:] else []
        found.sort(key=lambda c: (c.word not in words.DATES, c.type != "date"))
        places = {c.word: c.place for c in table}
        if {"year", "month"} <= {*places} and all(c.word == "year" for c in found):
            whole = "day" in places  # or else the year would put twelve rows on one date
            return [(places["year"], places["month"], places["day"])] if whole else []
    else:
        found = [c for c in table if given.strip().casefold() == c.header.casefold()]
        found = found or [c for c in table if given == str(c.place + 1)]
        if not found and given.casefold() != "none":
            raise _unknown("--date-column", given, [*(c.label for c in table), "none"])
    if not found:
        return []
    first = found[0].word  # blocks are headed alike, or as Date AAPL and Date MSFT are
    dated = "date" in first and first != "date"
    blocks = sorted(c.place for c in found if c.word == first or (dated and "date" in c.word))
    if len(blocks) > 1 and all(b - a > 1 for a, b in pairwise(blocks)):
        return [(j,) for j in blocks]
    return [(found[0].place, *[c.place for c in table if c != found[0] and _holds_times(c)][:1])]


def _holds_dates(c: Column) -> bool:
    if c.type != "number":  # what is called a date must be read as one, or refused
        spelt = c.word in words.DATES and any(re.search(r"\d", cell) for cell in c.cells)
        return c.type == "date" or spelt
    least = min(c.values, default=0)
    called_date = c.word in words.DATES - {"data", "timestamp"} | {"year", "yyyymm", "yyyymmdd"}
    if sum(map(bool, map(number_parts, c.cells))) <= 0.9 * len(c.cells):
        return called_date and least > 10_000  # 31012024 must not pass for a counter
    if c.word in words.TIMES | words.DATES or called_date:
        return called_date or (least > 1e7 and (c.ordered or c.word != "data"))
    packed = all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d", cell) for cell in c.cells)
    return c.place == 0 and (packed or not c.word) and c.ordered and c.whole and least > 20_000


def _holds_times(c: Column) -> bool:
    packed = c.word in words.TIMES and all(re.fullmatch(r"\d{1,6}", cell) for cell in c.cells)
    clocks = "duration" not in c.word and all(CLOCK.fullmatch(cell.lower()) for cell in c.cells)
    return bool(c.cells) and (packed or clocks)
