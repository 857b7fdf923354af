import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, special, stats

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
    error = 1 / isf(rho) / np.sqrt(estimate.ess)  # the rate's, over the slope of its log
    assert error < 0.002 * isf(rho)
    assert estimate.value_at_risk == pytest.approx(isf(rho), abs=4 * error)


def cvar_of_maximum(slopes, offsets, rho):
    """Of ``max_i(slopes[i] z[i] + offsets[i])``; two of them pass at once with chance rho^2."""
    edge = optimize.brentq(lambda t: sf((t - offsets) / slopes).sum() / rho - 1, 0, 50)
    u = (edge - offsets) / slopes
    return edge + slopes @ (pdf(u) - u * sf(u)) / rho


@pytest.mark.parametrize(
    ("slopes", "offsets"),
    [([1] * 10, [0] * 10), ([1] * 4, [0, -0.15, -0.3, -0.45]), ([1, 5], [0, -19.5])],
    ids=["ten equal modes", "four unequal modes", "a mode hidden at low levels"],
)
def test_separate_modes(slopes, offsets):
    slopes, offsets = np.array(slopes), np.array(offsets)
    estimate = estimate_tail(lambda z: np.max(slopes * z + offsets, 1), len(slopes), 1e-6, seed=0)
    assert_right(estimate, cvar_of_maximum(slopes, offsets, 1e-6), 0.005)


SQUARES = 10 * stats.chi2(12).sf(stats.chi2(10).isf(1e-6)) / 1e-6
HARD = {
    "two-sided": (lambda z: abs(linear(z)), 37, normal_cvar(5e-7), 0.003),
    "sum of squares": (lambda z: np.sum(z**2, axis=1), 10, SQUARES, 0.003),
    "lognormal": (lambda z: np.exp(linear(z)), 5, np.e**0.5 * sf(isf(1e-6) - 1) / 1e-6, 0.01),
    "plateau": (lambda z: np.maximum(linear(z), 4), 5, normal_cvar(1e-6), 0.003),
    "staircase": (lambda z: np.floor(linear(z)), 5, 4 + sf([5, 6, 7]).sum() / 1e-6, 0.003),
    "0/1": (lambda z: linear(z) > 5, 10, sf(5) / 1e-6, 0.03),
    "few of many": (lambda z: linear(z[:, ::200]), 1000, normal_cvar(1e-6), 0.003),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_tails(name):
    loss, dim, cvar, precision = HARD[name]
    assert_right(estimate_tail(loss, dim, 1e-6, seed=0), cvar, precision)


@pytest.mark.parametrize(
    ("law", "cvar"), [(stats.expon(), 1 - np.log(1e-12)), (stats.pareto(3), 1.5e4)]
)
def test_inputs_with_their_own_laws(law, cvar):
    assert_right(estimate_tail(lambda x: x[:, 0], inputs=[law], rho=1e-12, seed=0), cvar, 0.01)


def test_correlated_inputs():
    law = stats.multivariate_normal([1, 2], [[1, 0.8], [0.8, 4]])
    estimate = estimate_tail(lambda x: x.sum(axis=1), inputs=law, rho=1e-6, seed=0)
    assert_right(estimate, 3 + np.sqrt(6.6) * normal_cvar(1e-6), 0.003)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1e-200, 0), (1, 1e9)])
def test_follows_scale_and_offset(scale, offset):
    plain = estimate_tail(linear, 3, 1e-6, 5000, seed=0)
    moved = estimate_tail(lambda z: offset + scale * linear(z), 3, 1e-6, 5000, seed=0)
    interval = (np.array(moved.cvar_interval) - offset) / scale
    assert interval == pytest.approx(plain.cvar_interval, rel=1e-6)


def test_rho_1_is_the_mean():
    assert_right(estimate_tail(lambda z: 5 + linear(z), 3, 1, seed=0), 5, 0.003)


def test_a_tail_inside_an_atom_is_exact():
    estimate = estimate_tail(lambda z: np.minimum(linear(z), 3), 3, 1e-6, seed=0)
    assert (estimate.value_at_risk, estimate.cvar, estimate.warnings) == (3, 3, ())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": lambda z: 1 / special.ndtr(-z[:, 0])}, "infinite"),
        ({"loss": lambda z: z.max(axis=1), "dim": 100}, "effective points"),
        ({"loss": lambda z: linear(z) > 50}, "every call"),
        ({"budget": 100}, "raise the budget"),
        ({"tolerance": 1e-5}, "short of tolerance"),
        ({"rho": 0.99}, "confidence level"),
    ],
)
def test_warns(arguments, message):
    estimate = estimate_tail(**{"loss": linear, "dim": 2, "rho": 1e-6, "seed": 0, **arguments})
    assert message in " ".join(estimate.warnings)


def test_stops_at_a_tolerance():
    estimate = estimate_tail(linear, 3, 1e-6, 10**7, seed=0, tolerance=5e-4)
    assert 4e-4 < np.ptp(estimate.cvar_interval) / 2 / estimate.cvar <= 5e-4
    assert_right(estimate, normal_cvar(1e-6), 5e-4)


@pytest.mark.parametrize("budget", [100, 1234, 20_001])
def test_spends_the_budget_and_tells_the_callback_where_each_batch_came_from(budget):
    batches, means = [], []

    def loss(z):
        batches.append(z.copy())
        return linear(z)

    def callback(estimate, proposal):
        means.append(np.mean(proposal.weights(batches[-1]) * (linear(batches[-1]) > 2)))

    estimate = estimate_tail(loss, 2, sf(2), budget, seed=0, callback=callback)
    assert estimate.calls == sum(map(len, batches)) == budget
    assert abs(np.mean(means[:-1]) - sf(2)) < 4 * np.sqrt(sf(2) / budget)
    assert estimate == estimate_tail(linear, 2, sf(2), budget, np.random.default_rng(0))


def test_memory_does_not_grow_with_the_budget():
    peaks = []
    for budget in (100_000, 1_000_000):
        tracemalloc.start()
        estimate = estimate_tail(linear, 2, 1e-6, budget, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_right(estimate, normal_cvar(1e-6), 0.003 * np.sqrt(20_000 / budget))
    assert peaks[1] < 1.1 * peaks[0]


def test_importing_loads_neither_numba_nor_scipy_stats():
    code = "import sys, rsrl.risk; print({'numba', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_intervals_cover():
    runs = [estimate_tail(linear, 3, 1e-5, 3000, seed).cvar_interval for seed in range(100)]
    covered = sum(low <= normal_cvar(1e-5) <= high for low, high in runs)
    assert stats.binomtest(covered, 100, 0.95).pvalue > 0.001


def test_a_constant_loss_gives_that_constant():
    estimate = estimate_tail(lambda z: np.full(len(z), 2.5), 3, 1e-6, seed=0)
    assert (estimate.value_at_risk, estimate.cvar, estimate.cvar_interval) == (2.5, 2.5, (2.5, 2.5))


@pytest.mark.parametrize(
    ("loss", "threshold", "truth"),
    [
        (linear, 7, sf(7)),
        (linear, -1, sf(-1)),
        (lambda z: abs(z[:, 0]) > 4.5, 0, 2 * sf(4.5)),
        (lambda z: np.floor(linear(z)), 4, sf(5)),
    ],
)
def test_exceedance(loss, threshold, truth):
    estimate = estimate_exceedance(loss, threshold, 10, seed=0)
    assert abs(estimate.probability - truth) < 4 * standard_error(estimate.interval) < 0.15 * truth
    assert not estimate.warnings


def test_exceedance_of_a_noisy_loss_on_a_small_budget_covers():
    rng, runs = np.random.default_rng(0), 60

    def loss(z):
        return 0.9 * linear(z[:, :3]) + np.sqrt(1 - 0.81) * rng.standard_normal(len(z))

    intervals = [estimate_exceedance(loss, 3, 60, 2000, seed).interval for seed in range(runs)]
    covered = sum(low <= sf(3) <= high for low, high in intervals)
    assert stats.binomtest(covered, runs, 0.95, "less").pvalue > 0.001
    assert np.median([standard_error(x) for x in intervals]) < np.sqrt(sf(3) / 2000) / 2  # plain's


def test_exceedance_of_what_never_or_always_happens():
    never = estimate_exceedance(lambda z: np.zeros(len(z)), 0, 3, seed=0)
    assert never.probability == never.interval[0] == 0
    assert 3 / never.calls < never.interval[1] < 10 / never.calls
    assert "no sampled loss passed" in never.warnings[0]
    always = estimate_exceedance(lambda z: np.ones(len(z)), 0, 3, seed=0)
    assert always.probability == always.interval[1] == 1
    assert 3 / always.calls < 1 - always.interval[0] < 10 / always.calls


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
