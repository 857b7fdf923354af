import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from rsrl import InputError
from rsrl.finance import series_risk as module
from rsrl.finance.series import as_returns, select
from rsrl.finance.series_risk import quantile_interval, series_risk
from rsrl.tables import Series

DAYS = pd.bdate_range("2020-01-01", periods=600)
PRICES = pd.Series(100 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 600))), DAYS)


def series(values, kind, dates=None):
    values = np.asarray(values, float)
    dates = None if dates is None else dates.to_numpy()
    return Series("x", "x.csv", "x", kind, values, dates, np.arange(len(values)))


@pytest.mark.parametrize("weekly", [False, True])
@pytest.mark.parametrize("log", [False, True])
def test_every_kind_gives_the_returns_that_pandas_does(weekly, log):
    closes = PRICES.resample("W").last() if weekly else PRICES
    expected = (np.log(closes).diff() if log else closes.pct_change()).dropna()
    kinds = {"prices": PRICES, "returns": PRICES.pct_change(), "log-returns": np.log(PRICES).diff()}
    for kind, column in kinds.items():
        column = column.dropna()
        found = as_returns(series(column, kind, column.index), weekly, log).values
        partial = weekly and kind != "prices"  # returns also cover the first week
        np.testing.assert_allclose(found[int(partial) :], expected, atol=1e-12)


def test_a_range_includes_both_ends_and_forgets_what_lies_outside():
    split = series(np.where(DAYS.year == 2020, 2, 1) * PRICES, "prices", DAYS)
    part = select(split, "2021-02", "2021-03-01")
    np.testing.assert_array_equal(part.dates, PRICES["2021-02":"2021-03-01"].index)
    assert (len(split.warnings), part.warnings) == (1, ())
    np.testing.assert_array_equal(select(split, last=3).values, PRICES[-3:])


def test_the_interval_for_var_covers_and_is_no_wider_than_it_must_be():
    losses = np.random.default_rng(0).exponential(size=(600, 400))
    low, high = np.transpose([quantile_interval(row, 0.05) for row in losses])
    covered = np.mean((low <= -np.log(0.05)) & (-np.log(0.05) <= high))
    assert covered == pytest.approx(0.96, abs=3 * np.sqrt(0.96 * 0.04 / 600))
    assert quantile_interval(losses[0], 0.001)[1] == np.inf


def test_rewards_use_the_lower_tail_in_their_own_units():
    rewards = np.random.default_rng(0).normal(50, 10, 5000)
    (level,) = series_risk(series(rewards, "rewards"), [0.1], ["normal"]).levels
    assert level.sample.cvar == pytest.approx(np.sort(rewards)[:500].mean())
    truth = 50 - 10 * stats.norm.pdf(stats.norm.isf(0.1)) / 0.1
    assert level.fits["normal"].cvar == pytest.approx(truth, abs=0.9)  # four standard errors
    low, high = level.value_at_risk_interval
    assert low < level.sample.value_at_risk < high
    with pytest.raises(InputError, match="needs prices or returns"):
        series_risk(series(rewards, "rewards"), [0.1], log=True)


def test_clusters_and_drift_are_reported_and_independent_values_are_not():
    def warnings(values):
        return " ".join(
            series_risk(series(values, "rewards"), [0.05], []).summaries()[0]["warnings"]
        )

    noise = np.random.default_rng(0).normal(size=(40, 3000))
    assert not any(map(warnings, noise))
    assert "in clusters" in warnings(signal.lfilter([1], [1, -0.9], noise[0]))
    assert "--last N" in warnings(noise[0] + np.linspace(0, 1, 3000))


def test_a_long_series_is_fitted_in_part_and_measured_in_full(monkeypatch):
    monkeypatch.setattr(module, "MAX_FITTED", 200)
    risk = series_risk(series(PRICES, "prices", DAYS), [0.05], ["normal"])
    assert (risk.levels[0].sample.calls, risk.levels[0].fits["normal"].calls) == (599, 200)
    assert "fitted to 200" in risk.notes[0]
