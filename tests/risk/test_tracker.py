import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rsrl.risk import InputError, TailTracker, sample_tail

METHODS = ["convexified", "standard", "averaged"]
SAVED = Path(__file__).with_name("tracker_format_1.json")


def tracked(values, rho=0.1, **options):
    tracker = TailTracker(rho, **options)
    tracker.update(values)
    return tracker.estimate()


def exponential(n, seed=0):
    return np.random.default_rng(seed).exponential(10, n)


@pytest.mark.parametrize("method", METHODS)
def test_published_steps_follow_the_published_recursions(method):
    values, alpha, quantile, past, cvar = exponential(500), 0.9, 0.0, [0.0], 0.0
    for n, x in enumerate(values, start=1):
        level = np.mean(past[1:] or past) if method == "averaged" else quantile
        base = level if method == "convexified" else 0
        cvar += 0.7 / n**0.8 * (base + (x - base) / (1 - alpha) * (x > level) - cvar)
        quantile -= 20 / n**0.6 * ((x <= quantile) - alpha)
        past.append(quantile)
    estimate = tracked(values, method=method, steps=(20, 0.6, 0.7, 0.8))
    assert estimate.cvar == pytest.approx(cvar)
    expected = np.mean(past[1:]) if method == "averaged" else quantile
    assert estimate.value_at_risk == pytest.approx(expected)


@pytest.mark.parametrize("steps", [None, (20, 2 / 3, 1, 1), (20, 0.8, 1, 2 / 3)])
@pytest.mark.parametrize("method", METHODS)
def test_variance_and_coverage_follow_the_central_limit_theorems(method, steps):
    """For an exponential of mean m, tau^2 = m^2 (2 - rho) / rho."""
    rho, n, runs, quantile = 0.5, 20_000, 200, 10 * np.log(2)
    variance = 100 * (2 - rho) / rho
    if steps and steps[3] < 1:
        variance += (method != "convexified") * quantile * (quantile + 20)
        variance *= n ** (1 / 3) / 2
    elif steps and method == "averaged":
        variance += quantile**2
    found = [tracked(exponential(n, seed), rho, method=method, steps=steps) for seed in range(runs)]
    ratio = n * np.var([estimate.cvar for estimate in found]) / variance
    assert abs(ratio - 1) < 4 * np.sqrt(2 / runs)
    covered = sum(e.cvar_interval[0] <= quantile + 10 <= e.cvar_interval[1] for e in found)
    assert stats.binomtest(covered, runs, 0.95).pvalue > 0.001


@pytest.mark.parametrize("n", [1, 37, 1000])
def test_a_short_stream_gives_the_samples_own_tail(n):
    estimate, exact = tracked(exponential(n)), sample_tail(exponential(n), 0.1)
    assert (estimate.value_at_risk, estimate.cvar) == pytest.approx(
        (exact.value_at_risk, exact.cvar)
    )
    assert bool(estimate.warnings) == (n < 200)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9), (-1, 0)])
def test_defaults_follow_any_scale_offset_and_sign(method, scale, offset):
    values, tail = exponential(20_000), "upper" if scale > 0 else "lower"
    plain, moved = (
        tracked(values, method=method),
        tracked(offset + scale * values, method=method, tail=tail),
    )
    interval = sorted((np.array(moved.cvar_interval) - offset) / scale)
    assert interval == pytest.approx(plain.cvar_interval, rel=1e-6)


@pytest.mark.parametrize("steps", [None, (20, 0.6, 1, 0.9)])
@pytest.mark.parametrize("seed", range(4))
def test_neither_cuts_nor_saving_change_the_result(seed, steps):
    values, rng = exponential(80_000, seed), np.random.default_rng(seed)
    tracker = TailTracker(0.1, steps=steps)
    tracker.update(values[0])
    for part in np.split(values[1:], np.unique(np.exp(rng.uniform(0, 11, 20)).astype(int))):
        tracker = TailTracker.from_json(tracker.to_json())
        tracker.update(part)
    assert tracker.estimate() == tracked(values, steps=steps)
    assert len(tracker.to_json()) < 3000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reads_format_1(encoding):
    tracker = TailTracker.from_json(SAVED.read_text().encode(encoding))
    tracker.update(range(9, 21))  # the saved one had seen 1 to 8
    assert tracker.estimate().cvar == pytest.approx(np.mean(range(1, 6)))


@pytest.mark.parametrize("method", METHODS)
def test_rho_1_is_the_mean_and_a_constant_is_itself(method):
    assert tracked(exponential(5000), 1, method=method).cvar == pytest.approx(
        exponential(5000).mean()
    )
    assert tracked([7] * 5000, method=method).cvar_interval == (7, 7)


def test_warns_of_drift_and_of_a_heavy_tail():
    values = exponential(50_000)
    assert "not settled" in tracked(values + np.linspace(0, 20, len(values))).warnings[0]
    assert "too heavy" in tracked(np.exp(values / 10)).warnings[-1]


@pytest.mark.parametrize("index", ["DAX", "SMI", "CAC", "FTSE"])
def test_weekly_stock_indices(shared_table, index):
    weekly = 100 * np.diff(np.log(shared_table("EuStockMarkets.csv")[index][::5]))
    low, high = tracked(weekly, tail="lower", steps=(5, 2 / 3, 3 / 4, 1)).cvar_interval
    assert low < sample_tail(weekly, 0.1, tail="lower").cvar < high < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TailTracker().estimate(), "no values"),
        (lambda: TailTracker().update([]), "empty"),
        (lambda: TailTracker().update([1, 2, np.inf]), r"values\[2\] is inf"),
        (lambda: TailTracker(method="average"), "did you mean 'averaged'"),
        (lambda: TailTracker(steps=(1, 0.6, 0.5, 1)), "b1 > 1/2"),
        (lambda: TailTracker.from_json(SAVED.read_text()[:50]), "cannot read"),
        (lambda: TailTracker.from_json("[]"), "cannot read"),
        (lambda: TailTracker.from_json(json.dumps({"format": 1})), "no 'settings'"),
        (lambda: TailTracker.from_json(json.dumps({"format": 2})), "format 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
