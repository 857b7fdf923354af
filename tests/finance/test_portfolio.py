import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize

from rsrl import InputError, sample_tail
from rsrl.finance.backtest import Record, walk_forward
from rsrl.finance.market import Market, read_market
from rsrl.finance.portfolio import study_portfolio
from rsrl.finance.portfolio_lp import best_return, min_cvar_weights
from rsrl.finance.portfolio_spsa import onto_simplex, spsa_weights


def market(days, assets, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.standard_t(4, (days, 1)) * rng.uniform(-0.5, 1.5, assets)
    return 0.0005 + 0.005 * (common + rng.standard_t(4, (days, assets)) * rng.uniform(1, 3, assets))


def cvar(returns, weights, rho):
    return sample_tail(-returns @ weights, rho).cvar


def primal(returns, rho, cap, target):
    """Rockafellar and Uryasev's programme as printed, over weights, VaR and excesses."""
    days, assets = returns.shape
    rows = np.hstack([-returns, -np.ones((days, 1)), -np.eye(days)])
    mean = np.r_[-returns.mean(axis=0), np.zeros(days + 1)]
    return linprog(
        np.r_[np.zeros(assets), 1, np.full(days, 1 / (rho * days))],
        np.vstack([rows, mean]),
        np.r_[np.zeros(days), 1 if target is None else -target],
        [np.r_[np.ones(assets), np.zeros(days + 1)]],
        [1],
        [(0, cap)] * assets + [(None, None)] + [(0, None)] * days,
    ).fun


@pytest.mark.parametrize("seed", range(30))
def test_the_weights_are_feasible_and_as_good_as_the_textbook_programme_s(seed):
    rng = np.random.default_rng(seed)
    assets, rho = rng.integers(2, 12), rng.choice([1e-4, 0.013, 0.05, 0.3, 1])
    returns = market(rng.integers(5, 300), assets, seed)
    cap = rng.choice([1, 1 / assets, 1.5 / assets])
    target = [None, best_return(returns, cap), returns.mean() - 1e-12][seed % 3]
    weights = min_cvar_weights(returns, rho, cap, target)
    assert weights.sum() == pytest.approx(1)
    assert 0 <= weights.min() <= weights.max() <= cap
    assert target is None or returns.mean(axis=0) @ weights > target - 1e-9
    assert cvar(returns, weights, rho) == pytest.approx(primal(returns, rho, cap, target), abs=1e-7)


def test_the_unit_of_the_returns_does_not_matter():
    returns = market(500, 5)
    small, usual = min_cvar_weights(returns * 1e-7, 0.05), min_cvar_weights(returns, 0.05)
    np.testing.assert_allclose(small, usual, atol=1e-7)


def test_skfolio_agrees():
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk

    returns = market(600, 8)
    target = 0.9 * best_return(returns, 0.3)
    peer = MeanRisk(risk_measure=skfolio.RiskMeasure.CVAR, max_weights=0.3, min_return=target)
    weights = min_cvar_weights(returns, 0.05, 0.3, target)
    np.testing.assert_allclose(weights, peer.fit(returns).weights_, atol=1e-3)
    theirs = skfolio.Portfolio(returns, weights, compounded=True)
    assert Record.of(returns @ weights, 0.05).drawdown.min() == pytest.approx(-theirs.max_drawdown)


def test_the_best_feasible_figures_in_the_messages_are_feasible():
    returns = market(200, 3)
    with pytest.raises(InputError, match="best that is feasible") as refusal:
        min_cvar_weights(returns, 0.05, 0.5, 0.2)
    best = float(str(refusal.value).split()[-1])
    assert best == pytest.approx(np.sort(returns.mean(axis=0))[1:].mean(), abs=1e-8)
    min_cvar_weights(returns, 0.05, 0.5, best)
    with pytest.raises(InputError, match=r"least that is feasible is 0\.333334"):
        min_cvar_weights(returns, 0.05, 0.3)


def test_the_projection_is_the_nearest_point():
    points = np.random.default_rng(0).normal(size=(8, 5)).round(1)
    for cap in (0.2, 0.35, 1):
        for point, found in zip(points, onto_simplex(points, cap), strict=True):
            nearest = minimize(
                lambda w, x=point: np.sum((w - x) ** 2),
                np.full(5, 0.2),
                bounds=[(0, cap)] * 5,
                constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            )
            np.testing.assert_allclose(found, nearest.x, atol=1e-3)


def test_spsa_keeps_the_limits_and_comes_within_one_percent():
    returns = market(1500, 6)
    target = (returns.mean() + best_return(returns, 0.4)) / 2
    weights = spsa_weights(returns, 0.05, 0.4, target)
    assert weights.sum() == pytest.approx(1)
    assert weights.max() < 0.4 + 1e-9
    assert returns.mean(axis=0) @ weights > target - 1e-12
    exact = min_cvar_weights(returns, 0.05, 0.4, target)
    assert cvar(returns, weights, 0.05) < 1.01 * cvar(returns, exact, 0.05)


def test_walking_forward_never_looks_ahead():
    returns = market(200, 4)
    changed = np.vstack([returns[:140], market(60, 4, seed=1)])
    first, second = (walk_forward(x, 0.1, train=100, refit=40) for x in (returns, changed))
    same = [np.array_equal(a, b) for a, b in zip(first.weights, second.weights, strict=True)]
    assert same == [True, True, False]
    held = np.repeat(first.weights, 40, axis=0)[:100]
    np.testing.assert_allclose(first.chosen.returns, (returns[100:] * held).sum(axis=1))
    np.testing.assert_allclose(first.equal.returns, returns[100:].mean(axis=1))


def test_a_first_loss_counts_as_drawdown():
    np.testing.assert_allclose(Record.of(np.array([-0.2, 0.5, -0.1]), 1).drawdown, [-0.2, 0, -0.1])


def test_the_frontier_rises_from_the_chosen_portfolio_to_the_best_asset():
    returns = market(300, 4)
    study = study_portfolio(Market(list("ABCD"), returns, None, [], [], []), refit=200)
    risks, means = study.frontier()
    assert (risks[0], means[-1]) == pytest.approx((study.least_cvar, returns.mean(axis=0).max()))
    assert np.diff([risks, means]).min() > 0


@pytest.fixture
def files(tmp_path):
    def write(header="Close", **assets):
        for name, rows in assets.items():
            lines = "".join(f"2024-01-{day:02},{value}\n" for day, value in rows.items())
            (tmp_path / f"{name}.csv").write_text(f"Date,{header}\n{lines}")
        return [tmp_path / f"{name}.csv" for name in assets]

    return write


def test_calendars_are_aligned_on_prices(files):
    found = read_market(files(A={2: 100, 3: 80, 4: 88, 5: 66}, B={1: 9, 2: 10, 4: 11, 5: 11}))
    assert found.names == ["A", "B"]
    np.testing.assert_allclose(found.returns, [[-0.12, 0.1], [-0.25, 0]], atol=1e-12)
    assert "left out 2 dates" in found.warnings[0]


def test_returns_are_compounded_over_another_market_s_holiday(files):
    paths = files("Return", A={2: 0.01, 3: -0.2, 4: 0.1, 5: 0}, B={2: 0.02, 4: 0.1, 5: -0.03})
    expected = [[0.01, 0.02], [-0.12, 0.1], [0, -0.03]]
    np.testing.assert_allclose(read_market(paths).returns, expected, atol=1e-12)


def test_weeks_match_pandas(tmp_path):
    prices = pd.DataFrame(np.cumprod(1 + market(100, 2), axis=0), columns=["A", "B"])
    prices.index = pd.bdate_range("2024-01-03", periods=100)
    prices.to_csv(tmp_path / "wide.csv")
    weekly = prices.resample("W").last().pct_change().dropna()
    np.testing.assert_allclose(read_market([tmp_path / "wide.csv"], weekly=True).returns, weekly)


def test_assets_that_cannot_be_joined_are_named(files):
    a, b = files(A={2: 1, 3: 1.1, 4: 1.2}, B={8: 1, 9: 1.1, 10: 1.2})
    for paths, given, words in [
        ([a, b], {}, "no common dates.*B has 2024-01-08 to 2024-01-10"),
        ([a], {}, "needs two assets"),
        ([a, a], {}, "both give the asset 'A'"),
        ([a, b], {"date_column": "none"}, "has no dates"),
        ([a, b], {"kind": "rewards"}, "needs prices or returns"),
        ([a, b], {"start": "2025"}, "its dates run from 2024-01-02 to 2024-01-04"),
        ([a, b], {"end": "1/2/2024"}, "--end takes a date such as"),
    ]:
        with pytest.raises(InputError, match=words):
            read_market(paths, **given)
