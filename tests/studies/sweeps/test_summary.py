from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rsrl.studies.history import COLUMNS
from rsrl.studies.sweeps.summary import Setting, bootstrap, interquartile_mean


def row(value, error=0.0):
    ends = {"low": value - error, "high": value + error}
    bounds = {f"{name}_{side}": ends[side] for name in ("mean", "cvar", "failure") for side in ends}
    return dict.fromkeys(("mean", "cvar", "failure_rate"), value) | bounds


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 8, 30])
def test_the_interquartile_mean_is_scipy_s_trimmed_mean(count):
    values = np.random.default_rng(count).standard_cauchy((3, count))
    assert interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25, axis=1))


@pytest.mark.parametrize("seeds", [5, 10])
def test_the_interval_covers_the_truth(seeds):
    trials = 1000
    _, low, high = bootstrap(np.random.default_rng(0).standard_normal((trials, seeds)))
    covered = np.mean((low < 0) & (high > 0))
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize("seeds", [1, 5])
def test_seeds_that_agree_keep_the_error_of_their_test(seeds):
    bands = Setting({}, [row(0.1, 0.2)] * seeds).bands
    assert bands["cvar"] == pytest.approx((0.1, -0.1, 0.3))
    assert bands["failure_rate"] == pytest.approx((0.1, 0, 0.3))


def test_curves_follow_the_histories_as_far_as_every_seed_got(tmp_path):
    rows = []
    for pace in (10, 20, 30):  # the return is twice the steps, whatever the pace
        lines = [f"{i},{pace * i},1,{2 * pace * i},0,0,{pace}" for i in range(1, 301)]
        (folder := tmp_path / str(pace)).mkdir()
        Path(folder, "progress.csv").write_text("\n".join([",".join(COLUMNS), *lines]))
        rows.append({"run": folder, "trained_steps": 300 * pace})
    x, mean, movement = Setting({}, rows).curves("steps")
    assert 2900 < x[-1] <= 3000
    assert mean.low == pytest.approx(2 * x)
    assert np.allclose(movement, [[20], [10], [30]])
