"""Every proposal's weights are exact, whatever it was fitted to, with no environment involved."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from rsrl.draws.sources import Census, Sources
from rsrl.sampling.config import ScreenConfig, ShiftConfig
from rsrl.sampling.exploration import Biases, SingleDraws
from rsrl.sampling.mixture import Mixture, Role
from rsrl.sampling.screening import Screen
from rsrl.sampling.shifts import ScenarioShifts, WindowShifts
from rsrl.sampling.space import Examples, Space

STEPS, LIMIT = 6, 2.5
SOURCES = Sources(1, 1).including(Census({"start": 2}, {"gust": 2}))
SPACE = Space(SOURCES, True, STEPS)
GROWN = Space(SOURCES.including(Census({"late": 1}, {"rare": 1})), True, STEPS + 3)


def run(tapes, steps):
    """An episode fails, and ends, at the first step whose last gust and first start add up high."""
    over = tapes.noise(1, steps, range(3))[:, :, 2] + tapes.scenarios[:, [1]] > LIMIT * 2**0.5
    return over.any(axis=1), np.where(over.any(axis=1), over.argmax(axis=1) + 1, steps)


def chance(steps):
    z = np.linspace(-9, 9, 4001)
    return norm.pdf(z) @ (1 - norm.cdf(LIMIT * 2**0.5 - z) ** steps) * (z[1] - z[0])


@pytest.fixture(scope="module")
def proposals():
    rng, config = np.random.default_rng(0), ShiftConfig()
    tapes = SPACE.tapes(5000, rng)
    failed, ends = run(tapes, STEPS)
    examples = Examples(tapes[failed], ends[failed], np.ones(failed.sum()))
    return {
        "single draws": SingleDraws.uniform(SPACE, config),
        "fitted single draws": SingleDraws.fit(SPACE, examples, config),
        "biases": Biases.uniform(SPACE),
        "scenario": ScenarioShifts.fit(SPACE, examples, config, rng),
        "windows": WindowShifts.fit(SPACE, examples, config, rng),
        "screen": Screen.fit(tapes.scenarios, tapes.scenarios[:, 1], 0.03, ScreenConfig(), rng),
    }


@pytest.mark.parametrize("space", [SPACE, GROWN], ids=["as fitted", "grown since"])
@pytest.mark.parametrize(
    "name", ["single draws", "fitted single draws", "biases", "scenario", "windows", "screen"]
)
def test_weighted_episodes_have_the_true_distribution(proposals, name, space):
    mixture = Mixture.of(space, {Role(name, ""): proposals[name]}, 0.1)
    tapes, _, effort = mixture.draw(40_000, np.random.default_rng(1))
    failed, steps = run(tapes, space.horizon)
    weights = mixture.weights(tapes, steps)
    assert weights.max() <= mixture.max_weight
    for terms, truth in ((weights, 1.0), (weights * failed, chance(space.horizon))):
        assert abs(terms.sum() / effort - truth) < 4 * np.linalg.norm(terms) / effort


def test_a_fitted_window_needs_far_fewer_episodes_than_monte_carlo(proposals):
    mixture = Mixture.of(SPACE, {Role("windows", ""): proposals["windows"]}, 0.1)
    tapes, _, _ = mixture.draw(20_000, np.random.default_rng(1))
    failed, steps = run(tapes, STEPS)
    assert np.var(mixture.weights(tapes, steps) * failed) < chance(STEPS) / 3


def test_a_draw_that_never_came_does_not_change_a_weight(proposals):
    mixture = Mixture.of(SPACE, {Role(name, ""): x for name, x in proposals.items()}, 0.1)
    tapes, steps = SPACE.tapes(50, np.random.default_rng(2)), np.full(50, 3)
    wild = replace(tapes, starts=steps + 1, windows=np.full((50, 2, 3), 7.0))
    assert mixture.weights(wild, steps) == pytest.approx(mixture.weights(tapes, steps))
    assert (mixture.weights(wild, steps + 1) < 1e-3).all()
