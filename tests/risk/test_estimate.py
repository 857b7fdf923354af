import numpy as np
import pytest
from scipy import stats

from rsrl.risk import InputError, estimate_exceedance, estimate_tail

sf, isf, pdf = stats.norm.sf, stats.norm.isf, stats.norm.pdf


def linear(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1])


def normal_cvar(rho):
    return pdf(isf(rho)) / rho


def standard_error(interval):
    return (interval[1] - interval[0]) / 2 / isf(0.025)


def assert_right(estimate, cvar, precision):
    """Within four of its own standard errors, which are small, and with no warning."""
    error = standard_error(estimate.cvar_interval)
    assert abs(estimate.cvar - cvar) < 4 * error < 4 * precision * cvar
    assert not estimate.warnings


@pytest.mark.parametrize("rho", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("dim", [1, 10, 100])
def test_linear_loss(dim, rho):
    estimate = estimate_tail(linear, dim, rho, seed=0)
    assert_right(estimate, normal_cvar(rho), 0.003)
    assert estimate.value_at_risk == pytest.approx(isf(rho), rel=4 * 0.003)


def test_intervals_cover():
    runs = [estimate_tail(linear, 3, 1e-5, 3000, seed).cvar_interval for seed in range(100)]
    covered = sum(low <= normal_cvar(1e-5) <= high for low, high in runs)
    assert stats.binomtest(covered, 100, 0.95).pvalue > 0.001


def test_a_constant_loss_gives_that_constant():
    estimate = estimate_tail(lambda z: np.full(len(z), 2.5), 3, 1e-6, seed=0)
    assert (estimate.value_at_risk, estimate.cvar, estimate.cvar_interval) == (2.5, 2.5, (2.5, 2.5))


def test_exceedance():
    estimate = estimate_exceedance(linear, 5, 10, seed=0)
    assert abs(estimate.probability - sf(5)) < 4 * standard_error(estimate.interval) < 0.1 * sf(5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rho": 1.5}, "rho must be"),
        ({"loss": lambda z: np.where(z[:, 0] > 1, np.nan, 0)}, "returned NaN at"),
        ({"loss": lambda z: z}, "one number per row"),
        ({"loss": [1, 2]}, "use sample_tail"),
        ({"dim": None}, "neither"),
        ({"inputs": [stats.norm()]}, "both"),
        ({"dim": 0}, "dim must be"),
        ({"budget": 10}, "at least 100"),
        ({"seed": -1}, "seed must be"),
        ({"tolerance": 0}, "tolerance must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        estimate_tail(**{"loss": linear, "dim": 2, "seed": 0, **arguments})
