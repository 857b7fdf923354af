import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from rsrl.risk import InputError, sample_tail


def cvar_by_linear_programme(values, weights, rho):
    """The dual form: the largest mean under a law of at most ``weights / rho``."""
    limits = [(0, mass / rho) for mass in weights / weights.sum()]
    return -optimize.linprog(-values, A_eq=[np.ones(len(values))], b_eq=[1], bounds=limits).fun


@pytest.mark.parametrize("seed", range(25))
def test_matches_a_linear_programme_with_ties_and_zero_weights(seed):
    rng = np.random.default_rng(seed)
    n, rho = rng.integers(2, 60), rng.choice([0.01, 0.1, 0.25, 0.5, 1.0])
    values = rng.standard_t(3, n).round(rng.integers(0, 3))
    weights = rng.exponential(size=n) * (rng.random(n) < 0.8) + (np.arange(n) == 0)
    upper, lower = (sample_tail(values, rho, weights, tail).cvar for tail in ("upper", "lower"))
    assert upper == pytest.approx(cvar_by_linear_programme(values, weights, rho), abs=1e-7)
    assert lower == pytest.approx(-cvar_by_linear_programme(-values, weights, rho), abs=1e-7)


@pytest.mark.parametrize("rho", [0.013, 0.125, 0.5])
def test_value_at_risk_is_numpys_inverted_quantile(rho):
    values = np.random.default_rng(0).normal(size=200)
    expected = np.quantile(values, 1 - rho, method="inverted_cdf")
    assert sample_tail(values, rho).value_at_risk == expected


def test_interval_covers_the_exponential_tail():
    rng, truth, runs = np.random.default_rng(0), 1 - np.log(0.05), 400
    intervals = [sample_tail(rng.exponential(size=4000), 0.05).cvar_interval for _ in range(runs)]
    covered = sum(low <= truth <= high for low, high in intervals)
    assert stats.binomtest(covered, runs, 0.95).pvalue > 0.001


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_takes_lists_integer_arrays_and_series(kind):
    assert sample_tail(kind([4, 1, 3, 2]), 0.5).cvar == 3.5


def test_warns_of_a_small_sample_and_of_a_confidence_level():
    assert "too small" in sample_tail(range(100), 0.01).warnings[0]
    assert "rho=0.05" in sample_tail(range(100), 0.95).warnings[0]
    assert not sample_tail(range(100), 0.5).warnings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "empty"),
        ({"values": [1, np.nan, np.inf]}, r"values\[1\] is nan"),
        ({"values": [[1, 2]]}, "one-dimensional"),
        ({"values": ["a"]}, "real numbers"),
        ({"weights": [1, -2, -3]}, r"weights\[1\] is -2"),
        ({"weights": [0, 0, 0]}, "zero"),
        ({"weights": [1]}, "1 weights for 3"),
        ({"rho": 0}, "rho must be"),
        ({"tail": "low"}, "did you mean 'lower'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_tail(**{"values": [1, 2, 3], **arguments})
