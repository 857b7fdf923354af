import numpy as np
import pytest

from rsrl import CVaROptimizer, minimize_cvar

BEST = np.array([0.6, 0.25, 0.4])


def solve(ranges, start=(0.15, 0.9, 0.7), bounded=True, **settings):
    ranges = np.array(ranges)

    def loss(x, z):
        assert not bounded or ((x >= 0) & (x <= ranges)).all()
        return np.abs(x / ranges - BEST).sum(axis=1) + z[:, 0]

    bounds = [(0, high) for high in ranges] if bounded else None
    found = minimize_cvar(loss, start * ranges, 1, 0.05, 60_000, bounds, seed=0, **settings)
    return found.x / ranges, [text for text in found.tail.warnings if "scale" in text]


@pytest.mark.parametrize(
    ("ranges", "bounded"),
    [([1, 1, 1], True), ([3e6, 7e-5, 1], True), ([1e-9] * 3, True), ([4e4, 1, 300], False)],
)
def test_parameters_of_any_scales_are_found(ranges, bounded):
    shares, warnings = solve(ranges, bounded=bounded)
    assert shares == pytest.approx(BEST, abs=0.02)
    assert not warnings


@pytest.mark.parametrize(
    "case",
    [
        {"ranges": [1e5, 1, 1], "start": (0, 0.5, 0.5)},
        {"ranges": [1e4] * 3, "start": (0, 0, 0)},
        {"ranges": [1e-4, 1, 1], "bounded": False},
        {"ranges": [1e5, 1e-3, 1], "lr": 0.1},
    ],
)
def test_a_scale_that_cannot_be_told_is_named(case):
    assert solve(**case)[1]


def test_a_given_perturbation_is_in_the_users_unit_and_guards_set_no_scale():
    given = CVaROptimizer([500.0], bounds=(0, 1000), seed=0, perturbation=2)
    assert np.abs(given.ask().parameters - 500) == pytest.approx(2)
    guarded = CVaROptimizer([1.0, 0.0], bounds=(-1e6, 1e6), seed=0)
    assert np.abs(guarded.ask().parameters - [1, 0]) == pytest.approx(0.1)
    assert not guarded.warnings
