import numpy as np
import pytest
from scipy import optimize, stats

from rsrl import InputError, minimize_cvar

RHO = 1e-4
SPREADS, TARGET = np.array([0.5, 1, 1.5, 0.3, 2]), np.array([2, 1, 3, -2, 1.5])


def loss(x, z):
    return 1 + np.sum((x - TARGET) ** 2, axis=1) + np.sum(SPREADS * x * z, axis=1)


def true_cvar(x, mean_weight=0.0):
    normal = stats.norm.pdf(stats.norm.isf(RHO)) / RHO
    return 1 + np.sum((x - TARGET) ** 2) + (1 - mean_weight) * normal * np.linalg.norm(SPREADS * x)


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_tail_s_optimum_and_not_the_mean_s(optimizer, seed):
    best = optimize.minimize(true_cvar, TARGET).fun
    assert true_cvar(TARGET) > 1.5 * best
    result = minimize_cvar(loss, np.zeros(5), dim=5, rho=RHO, seed=seed, optimizer=optimizer)
    assert true_cvar(result.x) < 1.01 * best
    low, high = result.tail.cvar_interval
    assert abs(result.tail.cvar - true_cvar(result.x)) < high - low < 0.01 * best
    assert not result.tail.warnings


def test_rho_one_is_the_mean_and_the_mean_weight_lies_between():
    assert minimize_cvar(loss, np.zeros(5), 5, 1, seed=0).x == pytest.approx(TARGET, abs=0.1)
    mixed = minimize_cvar(loss, np.zeros(5), 5, RHO, seed=0, mean_weight=0.5).x
    assert true_cvar(mixed, 0.5) < 1.01 * optimize.minimize(true_cvar, TARGET, (0.5,)).fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("other", [[-1, 0], [0, 1]], ids=["opposite", "apart"])
def test_curing_one_way_to_fail_does_not_hide_another(other, seed):
    def either(x, z):
        return np.maximum(z[:, 0] - x[:, 0], z @ other + x[:, 0])

    assert abs(minimize_cvar(either, [2.0], 2, RHO, 60_000, seed=seed).x[0]) < 0.04


def test_bounds_and_budget_are_never_passed():
    seen = []

    def watched(x, z):
        seen.append(x)
        return loss(x, z)

    bounds = [(0, 1), (0.3, 0.3), (None, 0.5), (-0.01, 0.01), (0, None)]
    start = [0, 0.3, 0, 0, 0]
    result = minimize_cvar(watched, start, 5, RHO, 40_000, bounds, 0, iterate_noise=0.02)
    seen = np.vstack(seen)
    assert len(seen) <= 40_000
    assert np.all(seen >= [0, 0.3, -np.inf, -0.01, 0])
    assert np.all(seen <= [1, 0.3, 0.5, 0.01, np.inf])
    assert true_cvar(result.x) < 1.01 * optimize.minimize(true_cvar, start, bounds=bounds).fun
    assert not result.tail.warnings


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
def test_the_unit_of_the_loss_does_not_matter(optimizer):
    def solve(unit):
        return minimize_cvar(
            lambda x, z: unit * loss(x, z), np.zeros(5), 5, RHO, 10_000, seed=0, optimizer=optimizer
        ).x

    assert solve(2.0**-40) == pytest.approx(solve(2.0**40), abs=1e-6)


@pytest.mark.parametrize(
    "setting",
    [
        {"optimizer": "sgd"},
        {"lr": 0.3},
        {"perturbation": 0.3},
        {"lr_decay": 0},
        {"perturbation_decay": 1},
        {"decay_delay": 3},
        {"iterate_noise": 0.1},
        {"difference_power": 0.5},
        {"directions": 3},
        {"scenarios": 3},
        {"mean_weight": 0.5},
        {"importance_sampling": False},
        {"components": 1},
        {"averaging": 0},
    ],
    ids=str,
)
def test_no_setting_is_ignored(setting):
    def solve(**settings):
        def both_sides(x, z):
            return np.abs(z - x).sum(axis=1)

        return minimize_cvar(both_sides, [0.1, 0.1], 2, RHO, 8000, seed=0, **settings).x

    assert np.array_equal(solve(), solve())
    assert not np.array_equal(solve(), solve(**setting))


def test_a_constant_loss_gives_that_constant():
    result = minimize_cvar(lambda x, z: np.full(len(x), 7.0), [1.0], 2, RHO, 5000, seed=0)
    assert (result.x[0], result.tail.cvar) == (1, 7)


def test_stopping_far_from_the_minimum_warns():
    result = minimize_cvar(loss, np.full(5, 500.0), 5, RHO, 50_000, seed=0, lr=0.1)
    assert "still moving" in result.tail.warnings[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho": 0}, "rho .* got 0"),
        ({"rho": 95}, "rho .* got 95"),
        ({"loss": lambda x, z: np.full(len(x), np.nan)}, "returned NaN"),
        ({"loss": lambda x, z: z}, "shape"),
        ({"x0": [0, np.nan]}, r"x0\[1\]"),
        ({"bounds": (1, 2)}, r"x0\[0\] = 0 is outside"),
        ({"bounds": [(0, 1)] * 2}, "5 of them"),
        ({"budget": 10}, "budget .* got 10"),
        ({"optimizer": "adma"}, "did you mean 'adam'"),
        ({"direction": 3}, "did you mean 'directions'"),
        ({"lr": -1}, "lr .* got -1"),
        ({"importance_sampling": False, "components": 2}, "components"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        minimize_cvar(**{"loss": loss, "x0": np.zeros(5), "dim": 5, **change})
