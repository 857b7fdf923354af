import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rsrl.envs.portfolio import generated_returns

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="needs ../shared/data")
STOCKS = ["MSFT", "AAPL", "META", "GOOGL"]
TECH = [*(DATA / "tech4" / f"{name}.csv" for name in STOCKS), "--start", "2015-01-01"]
TECH += ["--end", "2023-12-31", "--refit", "2000"]
NAMES = ["<b>A</b>", r"$\frac$ [red]", "債券"]


@pytest.fixture
def rsrl(rsrl):
    prices = 100 * np.cumprod(1 + generated_returns(300), axis=0)
    pd.DataFrame(prices, pd.bdate_range("2020-01-01", periods=300), NAMES).to_csv("wide.csv")

    def run(*arguments):
        status, out, error = rsrl(*arguments)
        if "--json" in arguments:
            assert status == 0, error
            return json.loads(out, parse_constant=pytest.fail)
        return status, out, error

    return run


@needs_data
@pytest.mark.parametrize(
    ("file", "n", "cvars"),
    [
        ("AAPL_yahoo_1980.csv", 10_830, {0.05: 0.061322, 0.01: 0.100367, 0.001: 0.223374}),
        ("formats/yfinance_3row_SPY.csv", 6287, {0.01: 0.048948}),
        ("formats/nasdaq_META.csv", 1257, {0.01: 0.111269}),
        ("formats/investing_SP500.csv", 2516, {0.01: 0.046650}),
        ("formats/stooq_SPX.csv", 2746, {0.01: 0.039672}),
        ("formats/german_semicolon_DAX.csv", 6696, {0.01: 0.053593}),
        ("formats/yahoo_null_GDAXI.csv", 8788, {0.01: 0.053090}),
        ("EuStockMarkets.csv", 1859, {0.01: 0.036427}),
        ("sb3/bipedal.monitor.csv", 46_706, {0.1: -119.0945, 0.01: -159.4947}),
        ("sb3/hopper.monitor.csv", 50, {0.1: 90.5627}),
    ],
)
def test_real_files_give_the_reference_values(rsrl, file, n, cvars):
    flags = [f"--rho={rho}" for rho in cvars] + ["--column=DAX"] * ("EuStock" in file)
    entries = rsrl("risk", DATA / file, *flags, "--fit=none", "--json")["series"]
    assert {entry["n"] for entry in entries} == {n}
    found = {entry["rho"]: entry["cvar"] for entry in entries}
    assert found == pytest.approx(cvars, abs=5e-5 if "sb3" in file else 5e-7)


@needs_data
@pytest.mark.parametrize(
    ("rho", "weights", "cvar", "drawdown"),
    [
        (0.001, [0, 0.1327, 0, 0.8673], 0.09916045, -0.410),
        (0.05, [0.4055, 0.3086, 0, 0.2859], 0.03700131, -0.349),
    ],
)
def test_four_stocks_give_the_reference_portfolio(rsrl, rho, weights, cvar, drawdown):
    result = rsrl("portfolio", *TECH, "--rho", rho, "--json")
    assert result["weights"] == pytest.approx(dict(zip(STOCKS, weights, strict=True)), abs=1e-4)
    assert (result["n"], result["cvar"]) == (2263, pytest.approx(cvar, abs=1e-8))
    assert result["max_drawdown"] == pytest.approx(drawdown, abs=5e-4)


@needs_data
def test_spsa_comes_within_one_percent_on_four_stocks(rsrl):
    result = rsrl("portfolio", *TECH, "--method", "spsa", "--json")
    assert 0.03700131 < result["cvar"] < 1.01 * 0.03700131


def test_standard_input_and_extreme_rho_give_strict_json(rsrl, monkeypatch):
    text = "reward\n" + "\n".join(map(str, np.random.default_rng(0).permutation(100)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    tenth, mean, rare = rsrl("risk", "-", "--rho=.1", "--rho=1", "--rho=1e-9", "--json")["series"]
    assert [tenth["cvar"], mean["cvar"], rare["cvar"]] == pytest.approx([4.5, 49.5, 0])
    assert mean["fits"]["generalized_pareto"]["cvar"] is None
    assert rare["value_at_risk_interval"][0] is None
    assert "too small" in rare["warnings"][0]


def test_risk_says_what_it_took_and_names_stay_text(rsrl):
    code, out, _ = rsrl("risk", "wide.csv", "--column=2", "--column=3", "--report", "a/r.html")
    assert code == 0
    assert "column '<b>A</b>', 300 prices, 2020-01-01 to 2021-02-23, 0 skipped" in out
    assert out.index("the sample") < out.index("Student t") < out.index("assume independent")
    page = Path("a/r.html").read_text("utf-8")
    assert ("&lt;b&gt;A" in page, "<b>" in page, page.count("<img")) == (True, False, 2)


def test_the_portfolio_report_has_every_figure(rsrl):
    code, out, _ = rsrl("portfolio", "wide.csv", "--max-weight=0.4", "--report", "p.html")
    page = Path("p.html").read_text("utf-8")
    assert (code, page.count("<img"), "<b>" in page) == (0, 4, False)
    for words in ("in sample", "out of sample", "40.00%", NAMES[1], NAMES[2]):
        assert words in out
        assert words in page


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("risk absent.csv", "absent.csv: cannot read it"),
        ("risk .", "cannot read it"),
        ("risk wide.csv --rho 5", "rho must be a tail mass"),
        ("risk wide.csv --fit gauss", "unknown --fit 'gauss'"),
        ("risk wide.csv --fit none --fit normal", "keep one"),
        ("risk wide.csv --kind price", "did you mean 'prices'"),
        ("risk wide.csv --last 2", "two are needed"),
        ("risk wide.csv --report wide.csv", "--report takes the name of a page"),
        ("risk wide.csv --fit none --column 2 --report wide.csv/r.html", "cannot write"),
        ("portfolio wide.csv --target-return 0.1", "the best that is feasible is 0.00"),
        ("portfolio wide.csv --max-weight 40", "at most 1"),
        ("portfolio wide.csv --seed 1", "--method spsa only"),
        ("portfolio wide.csv --train 295", "lower --train"),
    ],
)
def test_bad_input_gets_one_message(rsrl, arguments, words):
    code, out, error = rsrl(*arguments.split())
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert words in error
