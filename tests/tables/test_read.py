"""One history, saved in many ways. Each must give the same numbers, or name what is wrong."""

import datetime
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

from rsrl import InputError
from rsrl.core import limits
from rsrl.tables import body, read_series

DAYS = pd.bdate_range("2023-12-04", periods=45)
RNG = np.random.default_rng(0)
PRICES = (1000 * np.exp(np.cumsum(0.01 * RNG.standard_normal(45)))).round(2)
OTHER = (50 * np.exp(np.cumsum(0.02 * RNG.standard_normal(45)))).round(2)
RETURNS = (0.02 * RNG.standard_normal(45)).round(4)
REWARDS = (900 * RNG.standard_normal(45)).round(2)


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def table(header, row, step=1):
    """``row`` is a format of the date d, the price p (g in German), another q, r, w and i."""
    rows = zip(DAYS, PRICES, OTHER, RETURNS, REWARDS, range(45), strict=True)
    lines = [row.format(d=d, p=p, g=german(p), q=q, r=r, w=w, i=i) for d, p, q, r, w, i in rows]
    return "\n".join([header] * bool(header) + lines[::step]) + "\n"


def edited(text, line, new):
    lines = text.split("\n")
    return "\n".join([*lines[: line - 1], new, *lines[line:]])


ISO = "{d:%Y-%m-%d}"
PLAIN = table("Date,Close", ISO + ",{p}")
OHLC = table("Date,Open,Close,Adj Close,Volume", ISO + ",{q},{q},{p},100")
MONITOR = table('#{"t_start": 1.5, "env_id": "Hopper-v5"}\nr,l,t', "{w},1600,{i}.25")


@pytest.fixture
def read(tmp_path):
    def run(content, **given):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **given)

    return run


DATED = {
    "adjusted close": OHLC,
    "empty adjusted close": table("Date,Close,Adj Close", ISO + ",{p},"),
    "nasdaq": table("Date,Close/Last,Volume", '{d:%m/%d/%Y},"${p:,}",5', -1),
    "investing": table('\ufeff"Date","Price","Change %"', '"{d:%b %d, %Y}","{p:,}","{r:%}"', -1),
    "yfinance": table("Price,Close,High\nTicker,X,X\nDate,,", ISO + ",{p},{q}"),
    "alpha vantage": table("timestamp,4. close,5. adjusted close", ISO + ",{q},{p}", -1),
    "quantmod": table('"Index","X.Open","X.Close","X.Adjusted"', ISO + ",{q},{q},{p}"),
    "nse": table("Date,Prev Close,Close Price", "{d:%d-%b-%Y},{q},{p}"),
    "stooq": table("<TICKER>,<PER>,<DATE>,<TIME>,<CLOSE>", "X.US,D,{d:%Y%m%d},000000,{p}"),
    "packed dates": table("When,X", "{d:%Y%m%d},{p}", -1),
    "fred": table("observation_date,SP500", ISO + ",{p}") + "2024-03-01,.\n",
    "yahoo's page": table("Date\tOpen\tClose*\tAdj Close**", "{d:%b %d, %Y}\t{q}\t{q}\t{p:,}", -1)
    + "Dec 4, 2023\t0.24 Dividend\n",
    "german": table("Datum;Erster;Schlusskurs", "{d:%d.%m.%Y};1,5;{g} €", -1).encode("cp1252"),
    "french": table("Date;Ouverture;Clôture", "{d:%d/%m/%Y};1,5;{g}").replace(".", "\u202f"),
    "swiss": table("Datum;Kurs", "{d:%d.%m.%y};CHF {p:,}").replace(",", "'"),
    "chinese": table("日期,开盘,收盘", "{d.year}年{d.month}月{d.day}日,{q},{p}").encode("gbk"),
    "russian": table("Дата;Объём;Цена", "{d:%d.%m.%Y};{q};{g}").encode("cp1251"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-le"),
    "old mac": PLAIN.replace("\n", "\r"),
    "titles": "Prices, daily\nExported,2024-02-05\nRows,45\n\n" + OHLC,
    "a date above": "2024-02-05,Exported\n" + PLAIN,
    "a number above": "45\n" + PLAIN,
    "units": PLAIN.replace("Close\n", "Close\n,USD\n"),
    "total": PLAIN + "Total,45000\n\nSource: a vendor, 2024\n",
    "unlabelled total": PLAIN + ",45000\n",
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "markdown": table("| Date | Close |\n|---|---:|", "| {d:%Y-%m-%d} | {p} |"),
    "aligned": table("Date        Adj Close", ISO + "   {p:9}"),
    "no header": table("", ISO + ",{p}"),
    "R's row names": table('"Close"', '"{d:%Y-%m-%d}",{p}'),
    "pandas' index": table(",Date,X", "{i}," + ISO + ",{p}"),
    "serial days": "Date,Close\n"
    + "".join(f"{d.toordinal() - 693594},{p}\n" for d, p in zip(DAYS, PRICES, strict=True)),
    "unix time": table("time,close", "{d.value},{p}", -1).replace("000000,", ","),
    "three date columns": table("Year,Month,Day,X", "{d.year},{d.month},{d.day},{p}", -1),
    "time zones": table("Date,Close", ISO + " 00:00:00+09:00,{p}"),
    "closing times": table("Date,Close", "{d.month}/{d.day}/{d.year} 4:00:00 PM,{p}"),
    "weekdays": table("Date,Close", '"{d:%A, %B %d, %Y}",{p}'),
    "short years": table("Date,Close", "{d:%y/%m/%d},{p}"),
    "joined twice": PLAIN + PLAIN,
    "a row cut short": OHLC + "2024-02-05,1,1,9",
    "a note of two lines": table("Date,Note,Close", ISO + ',"a\nb",{p}'),
}


@pytest.mark.parametrize("name", DATED)
def test_dated_prices(read, name):
    (series,) = read(DATED[name])
    assert series.kind == "prices"
    np.testing.assert_array_equal(series.values, PRICES)
    np.testing.assert_array_equal(series.dates, DAYS.to_numpy())


UNDATED = {
    "bare prices": (table("", "{p}"), "prices", PRICES),
    "bare, in German": (table("", "{g}"), "prices", PRICES),
    "bare, with thousands": (table("Close", "{p:,.2f}"), "prices", PRICES),
    "decimal commas": (table("Kurs", "{q:.2f}").replace(".", ","), "prices", OTHER),
    "counter, no header": (table("", "{i},{p}"), "prices", PRICES),
    "falling counter": (table("rownames,X", "{i},{p}", -1), "prices", PRICES),
    "pandas' series": (table(",0", "{i},{w}"), "rewards", REWARDS),
    "pandas' bare series": (table("0", "{w}"), "rewards", REWARDS),
    "numpy": (table("# reward", "{w:.18e}"), "rewards", REWARDS),
    "bare returns": ("NaN\n" + table("", "{r}"), "returns", RETURNS),
    "percent signs": (table("x", "{r:.2%}"), "percent-returns", RETURNS),
    "bare rewards": (table("", "{w}"), "rewards", REWARDS),
    "an episode's return": (table("episode,return", "{i},{w}"), "rewards", REWARDS),
    "monitor": (MONITOR, "rewards", REWARDS),
    "monitor with a total": (MONITOR + "Total,72000,1000\n", "rewards", REWARDS),
    "monitor being written": (MONITOR + "-98", "rewards", REWARDS),
    "two monitors": (MONITOR + MONITOR, "rewards", np.tile(REWARDS, 2)),
    "smooth positive rewards": (table("r,l,t", "{p},10,{i}"), "rewards", PRICES),
    "typographic minus": (MONITOR.replace("\n-", "\n\u2212"), "rewards", REWARDS),
    "a learning curve": (table("Step,Value", "{i}000,{p}"), "rewards", PRICES),
    "losses": (table("Loss", "{w}"), "losses", REWARDS),
}


@pytest.mark.parametrize("name", UNDATED)
def test_kinds(read, name):
    text, kind, values = UNDATED[name]
    (series,) = read(text)
    assert (series.kind, series.dates) == (kind, None)
    np.testing.assert_allclose(series.values, values, atol=1e-12)


WIDE = {
    "plain": (table("Date,A,B", ISO + ",{p},{q}"), "A B"),
    "tickers that are words": (table("Date,LOW,DAY", ISO + ",{p},{q}"), "LOW DAY"),
    "tickers of a monitor log": (table("R,L", "{p},{q}"), "R L"),
    "numbers for names": (table("Date,7203,6758", ISO + ",{p},{q}"), "7203 6758"),
    "one name twice": (table("Date,A,A", ISO + ",{p},{q}"), "A (2) A (3)"),
    "units": (table("Date,A,B\n,USD,EUR", ISO + ",{p},{q}"), "A B"),
    "yfinance": (
        table("Price,Close,Close,High,High\nTicker,A,B,A,B\nDate,,,,", ISO + ",{p},{q},1.5,2.5"),
        "A B",
    ),
    "yfinance by ticker": (
        table("Ticker,A,A,B,B\nPrice,Open,Close,Open,Close\nDate,,,,", ISO + ",1.5,{p},2.5,{q}"),
        "A B",
    ),
    "merged cells": (table(",A,,B,\nDate,Open,Close,Open,Close", ISO + ",1.5,{p},2.5,{q}"), "A B"),
    "joined names": (table("Date,A Close,A Volume,B Close", ISO + ",{p},7,{q}"), "A B"),
    "one name of two words": (table("Date,Gold Price,SPY", ISO + ",{p},{q}"), "Gold SPY"),
    "long": (table("date,symbol,close", f"{ISO},A,{{p}}\n{ISO},B,{{q}}"), "A B"),
    "bloomberg": (table(",A,B\nDates,PX_LAST,PX_LAST", ISO + ",{p},{q}"), "A B"),
}


@pytest.mark.parametrize("name", WIDE)
def test_several_series(read, name):
    text, names = WIDE[name]
    found = read(text)
    assert " ".join(series.name for series in found) == names
    np.testing.assert_array_equal([series.values for series in found], [PRICES, OTHER])
    (second,) = read(text, columns=[found[1].name.lower().replace("a (3)", "3")])
    np.testing.assert_array_equal(second.values, OTHER)


def test_blocks_side_by_side_keep_their_own_dates(read):
    first, second = read(table("Date,A,Date,B", ISO + ",{p},{d:%Y-%m}-{d.day:02},{q}").replace(
        ",2023-", ",2021-").replace(",2024-", ",2022-"))  # fmt: skip
    assert (str(first.dates[0])[:10], str(second.dates[0])[:10]) == ("2023-12-04", "2021-12-04")


def test_a_ticker_called_nav_does_not_hide_the_others(read):
    assert len(read(table("Date,A,B,C,NAV", ISO + ",{p},{q},{p},{q}"))) == 4


def test_an_asset_that_starts_late_is_not_lost(read):
    days = pd.bdate_range("2020-01-01", periods=300)
    late = np.where(np.arange(300) < 255, np.nan, np.resize(OTHER, 300))
    frame = pd.DataFrame({"A": np.linspace(10, 20, 300), "B": late}, index=days)
    assert [len(series.values) for series in read(frame.to_csv())] == [300, 45]


def test_percent_returns_share_one_scale(read):
    rows = "".join(f"{d:%Y%m%d},{100 * r:.2f},{r}\n" for d, r in zip(DAYS, RETURNS, strict=True))
    market, calm = read("A preamble.\n\n,Market,Bills\n" + rows + "\nCopyright 2024\n")
    np.testing.assert_allclose(market.values, RETURNS, atol=1e-12)
    np.testing.assert_allclose(calm.values, RETURNS / 100)
    assert any("--kind" in warning for warning in market.warnings)


def test_hours_stay_in_order_when_the_clocks_go_back(read):
    hours = pd.date_range("2023-11-04 12:00", periods=45, freq="h", tz="America/New_York")
    (series,) = read(pd.Series(PRICES, hours, name="Close").to_csv())
    np.testing.assert_array_equal(series.values, PRICES)
    assert (np.diff(series.dates) == np.timedelta64(1, "h")).all()


MONTHLY = "Date,Close\n" + "".join(
    f"01/{m:02}/{y},9.{m}\n" for y in (2020, 2021) for m in range(1, 13)
)


def test_an_open_order_of_day_and_month_is_said_and_can_be_set(read):
    (series,) = read(MONTHLY)
    assert str(series.dates[1])[:10] == "2020-02-01"
    assert "--date-order mdy" in series.warnings[0]
    (series,) = read(MONTHLY, date_order="mdy")
    assert str(series.dates[1])[:10] == "2020-01-02"
    assert not any("--date-order" in warning for warning in series.warnings)


@pytest.mark.parametrize(
    ("cells", "given", "values", "flag"),
    [
        ('"1,234" "1,250"', {}, [1234, 1250], "--decimal comma"),
        ('"1,234" "1,250"', {"decimal": ","}, [1.234, 1.25], None),
        ("998 1.002 1.010", {"separator": ";"}, [998, 1002, 1010], "--decimal point"),
        ("1.234 1.250", {}, [1.234, 1.25], None),
        ('"0,234" "1,250"', {}, [0.234, 1.25], None),
        ('"1,23,456.5" (12.5) 3- -$4 １２', {}, [123456.5, -12.5, -3, -4, 12], None),  # noqa: RUF001
    ],
)
def test_marks(read, cells, given, values, flag):
    rows = "episode,reward\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells.split()))
    (series,) = read(rows.replace(",", given.get("separator", ",")), **given)
    assert series.values.tolist() == values
    assert [flag in warning for warning in series.warnings] == [True] * bool(flag)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (edited(PLAIN, 46, f"2024-02-02,{PRICES[-2] / 2}"), "at line 46 .* a split"),
        (edited(OHLC, 46, "2024-02-02,1,1,100000,1"), "to 100000 at line 46"),
        (PLAIN + "2024-06-03,1000\n", "122 days pass between lines 46 and 47"),
        (edited(PLAIN, 10, "2023-12-02,1000"), "out of order at line 10"),
        (edited(MONITOR, 9, "nan,5,6.5"), "stands for a failure"),
        (edited(MONITOR, 9, "5,6.5"), "too few cells, first line 9"),
        (table("Close", "{p}"), "--newest-first"),
        (table("step,rollout/ep_rew_mean", "{i},{w}"), "holds means"),
        (table("Date,Return", ISO + ",{i}e-3").replace(",0e", ",-1e"), "yields or sums"),
        (table("Date,Return", ISO + ",{r:.3f}e1"), "--kind percent-returns"),
        (table("", "{q:.0f},5"), "one number, not two"),
        (table("Date,Return %", ISO + ",{r}") + "2024-02-05,-99.99\n", "line 47 has -99.99%"),
        (table("Date,Close", ISO + ",{d.month}.5"), "repeat the one before"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_could_change_the_answer_is_said(read, text, words):
    assert pd.Series(read(text)[0].warnings, dtype=str).str.contains(words).any()


@pytest.mark.parametrize("text", [PLAIN, OHLC, MONITOR, DATED["german"], WIDE["yfinance"][0]])
def test_a_clean_file_has_no_warning(read, text):
    assert read(text)[0].warnings == ()


REFUSED = [
    ("", {}, "is empty"),
    (bytes(range(256)) * 4, {}, "is binary"),
    (gzip.compress(PLAIN.encode()), {}, "gzip"),
    (b"PK\x03\x04" + bytes(50), {}, "zip archive"),
    ("<!DOCTYPE html>\n<p>404</p>", {}, "HTML"),
    ("Date,Close\n", {}, "no rows of data"),
    ("name,city\nAda,London\nAlan,Wilmslow\n", {}, "no numeric column"),
    (table("Date,Note", ISO + ",fine"), {}, "no numeric column"),
    ("Close\n5\n", {}, "fewer than two"),
    (edited(PLAIN, 7, "2023-12-11,0"), {}, "line 7: the price in 'Close' is 0"),
    (edited(table("Date,Oil", ISO + ",{q}"), 7, "2023-12-11,-37"), {}, "line 7: the price .* -37"),
    (table("Date,A,B", ISO + ",{p},0").replace(",0\n", ",5\n", 20), {}, "line 22: the price"),
    (PLAIN + "2023-12-05 00:00:00-04:00,7\n", {}, "lines 3 and 47 conflict.*2023-12-05"),
    (edited(PLAIN, 7, "2023-12-11,about 5"), {}, "line 7: 'about 5'"),
    (edited(PLAIN, 46, "2024-02-02,about 5"), {}, "line 46: 'about 5'"),
    (edited(table("Close", "{p}"), 2, "about 5.5"), {}, "line 2: 'about 5.5'"),
    (edited(MONITOR, 3, "about 5.5,1,1"), {}, "line 3: 'about 5.5'"),
    (edited(MONITOR, 3, "-inf,1,1"), {}, "line 3: '-inf' .* not a finite"),
    (edited(MONITOR, 47, "inf,1,1"), {}, "line 47: 'inf'"),
    (edited(PLAIN, 7, '2023-12-11,"990,5"'), {}, "line 7.*--decimal"),
    (edited(PLAIN, 7, "2023-12-11,1,002.5"), {}, "line 7 has 3 cells"),
    (table("Date,Close", ISO + ",1,{q:06.2f}"), {}, "line 2 has 3 cells"),
    (edited(PLAIN, 7, '2023-12-11,"990'), {}, "line 7 has a quotation mark"),
    (edited(PLAIN, 7, ",990"), {}, "line 7 has a value and no date"),
    (edited(PLAIN, 7, "2023-02-30,990"), {}, "line 7: there is no date 2023-02-30"),
    (table("Date,Close", "{d:%d%m%Y},{p}"), {}, "line 2: '04122023' is not a date"),
    (edited(PLAIN, 2, "2023-12-O4,990.5"), {}, "line 2: '2023-12-O4' is not a date"),
    (table("Date,Close", "week {i},{p}"), {}, "line 2: 'week 0' is not a date"),
    (edited(DATED["nasdaq"], 7, "26/01/2024,$990,5"), {}, "line 7.*--date-order"),
    (edited(DATED["nasdaq"], 7, "01/26/2024,€990,5"), {}, "line 7.*not in the unit"),
    (edited(table("x", "{r:%}"), 7, "0.01"), {}, "line 7.*not in the unit"),
    (table("Date,Close", ISO + ",{q}K"), {}, "line 2: .*K' in column 'Close'"),
    (table("Date,Open,High,Low", ISO + ",{p},{p},{p}"), {}, "no closing price"),
    (table("Date,A,B", ISO + ",{p},{r}"), {}, "'A' looks like prices and 'B' like returns"),
    (pd.Series(1 + RETURNS, DAYS, name="X").to_csv(), {}, "cannot tell.*--kind"),
    ("x,2024-01-02,2024-01-03\nA,1.5,1.6\nB,2.5,2.4\n", {}, "transpose"),
    (MONITOR, {"kind": "returns"}, "a loss of more than everything"),
    (OHLC, {"columns": ["Adj Clsoe"]}, "did you mean 'Adj Close'"),
    (WIDE["long"][0], {"columns": ["C"]}, "neither a column nor one of A, B"),
    (PLAIN, {"date_column": "When"}, "--date-column 'When'"),
    (PLAIN, {"newest_first": True}, "--newest-first cannot apply"),
    (MONITOR, {"date_order": "dmy"}, "--date-order cannot apply"),
    (PLAIN, {"sheet": "One"}, "xlsx workbooks only"),
    (PLAIN, {"encoding": "klingon"}, "unknown --encoding"),
    (PLAIN, {"header": 99}, "--header 99"),
]  # fmt: skip


@pytest.mark.parametrize(("content", "given", "words"), REFUSED, ids=[c[2] for c in REFUSED])
def test_bad_input_is_named(read, content, given, words):
    with pytest.raises(InputError, match=f"table.csv: .*{words}"):
        read(content, **given)


def test_flags_override_the_guesses(read):
    assert read(table("Close", "{p}", -1), newest_first=True)[0].values[0] == PRICES[0]
    assert read(table("0", "{w}"), header=0)[0].values[0] == 0
    assert read(table("Close,Last\nA,B", "{p},{q}"), header=2)[1].name == "B"
    assert read(OHLC, columns="close")[0].values[0] == OTHER[0]
    assert read(PLAIN, kind="rewards")[0].kind == "rewards"
    assert read(DATED["nasdaq"], date_column="none")[0].values[0] == PRICES[-1]
    assert read(table("Čas,Žil", ISO + ",{p}").encode("cp1250"), encoding="cp1250")[0].name == "Žil"


def test_the_size_limit_and_a_missing_file(read, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_series(tmp_path / "absent.csv")
    monkeypatch.setattr(limits, "MAX_FILE", 100)
    with pytest.raises(InputError, match="over the limit"):
        read(PLAIN)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(PLAIN.encode())))
    with pytest.raises(InputError, match="standard input: it is over the limit"):
        read_series("-")


def test_blocks_change_nothing(read, monkeypatch):
    monkeypatch.setattr(body, "BLOCK", 1)
    np.testing.assert_array_equal(read(MONITOR * 5)[0].values, np.tile(REWARDS, 5))
    with pytest.raises(InputError, match="line 200: 'x'"):
        read(edited(MONITOR * 5, 200, "x,1,1"))


def test_a_workbook(read):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["About these prices"])
    sheet = book.create_sheet("Prices")
    for row in (["A title"], [], [None, "Date", "Close", "Change"]):
        sheet.append(row)
    for day, price, change in zip(DAYS, PRICES, RETURNS, strict=True):
        sheet.append([None, datetime.date(*day.timetuple()[:3]), round(price / 1000, 3), change])
        sheet.cell(sheet.max_row, 4).number_format = "0.00%"
    book.save(saved := io.BytesIO())
    (series,) = read(saved.getvalue())
    np.testing.assert_array_equal(series.values, (PRICES / 1000).round(3))
    np.testing.assert_array_equal(series.dates, DAYS.to_numpy())
    assert (series.lines[0], len(series.warnings)) == (4, 1)
    assert "--sheet" in series.warnings[0]
    np.testing.assert_allclose(read(saved.getvalue(), columns="Change")[0].values, RETURNS)
    with pytest.raises(InputError, match="did you mean 'Prices'"):
        read(saved.getvalue(), sheet="Price")


def test_damage_never_crashes_and_never_changes_much_in_silence(read):
    rng = np.random.default_rng(1)
    texts = [text for text in DATED.values() if isinstance(text, str)]
    refused = 0
    for _ in range(100):
        text = texts[rng.integers(len(texts))]
        at = rng.integers(min(len(text), 120) if rng.random() < 0.5 else len(text))
        text = text[:at] + rng.choice([*',;"\n\t #-/e', ""]) + text[at + rng.integers(2) :]
        try:
            series = read(text)[0]
        except InputError:
            refused += 1
            continue
        assert series.warnings or len(series.values) >= 44, text
    assert 20 < refused < 70  # much damage is harmless, and must not be refused
