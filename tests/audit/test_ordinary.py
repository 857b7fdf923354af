"""Ordinary environments with exact failure rates, on which a narrow search is confidently wrong."""

import json
from dataclasses import asdict

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from toys import Drift, still

import rsrl
from rsrl import compare, evaluate

LOSS, EASY = 50.0, norm.sf(4.2)


class Machine(gym.Env):
    """``start(rng)`` gives a state, and ``breaks(state, rng, action)`` is asked at each step.

    The return is a standard normal, less ``LOSS`` if it breaks.
    """

    observation_space = action_space = gym.spaces.Box(-9, 9, (1,), float)

    def __init__(self, start, breaks, steps=1):
        self.start, self.breaks, self.steps = start, breaks, steps

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.pay = 0, self.np_random.normal()
        self.state = self.start(self.np_random)
        return np.zeros(1), {}

    def step(self, action):
        broke = bool(self.breaks(self.state, self.np_random, action[0]))
        self.t += 1
        return np.zeros(1), self.pay * (self.t == 1) - LOSS * broke, broke, self.t == self.steps, {}


def load(rng):
    return rng.normal()


def positive_load(rng):
    while (x := rng.normal()) < 0:
        pass
    return x


def load_after_some_draws(rng):
    rng.random(rng.integers(1, 6))
    return rng.normal()


def overloaded(x, rng, action):
    return x > 3.7


def either(*chances):
    return 1 - np.prod(1 - np.array(chances))


STEERED = {
    "a redraw loop": (positive_load, overloaded, 1, 2 * norm.sf(3.7)),
    "a count that varies": (load_after_some_draws, overloaded, 1, norm.sf(3.7)),
    "a late value of a long array": (
        lambda rng: rng.normal(size=300)[290],
        overloaded,
        1,
        norm.sf(3.7),
    ),
    "a draw in a rare branch": (
        lambda rng: rng.normal() if rng.random() < 0.004 else 0.0,
        lambda x, rng, action: x > 2,
        1,
        0.004 * norm.sf(2),
    ),
    "a rare middle choice beside an easy cause": (
        lambda rng: (rng.normal(), rng.choice(3, p=[0.5, 3e-4, 0.4997])),
        lambda state, rng, action: state[0] > 4.2 or state[1] == 1,
        1,
        either(EASY, 3e-4),
    ),
    "a rare fault beside an easy cause": (
        load,
        lambda x, rng, action: x > 4.2 or rng.random() < 5e-5,
        4,
        either(EASY, *[5e-5] * 4),
    ),
}


@pytest.mark.parametrize("kind", STEERED)
def test_the_rate_is_found_closely_and_its_failures_replay(kind):
    *parts, truth = STEERED[kind]
    result = evaluate(still, lambda: Machine(*parts), 0.5, 6000, seed=0)
    low, high = result.failure_interval
    assert abs(result.failure_rate - truth) < high - low < truth
    assert truth < result.failure_bound < 5 * 3.69 / 6000
    record = rsrl.Episode(**json.loads(json.dumps(asdict(result.failures[0]))))
    assert rsrl.replay(still, Machine(*parts), record).episode_return == record.episode_return


def test_a_spell_in_a_series_that_is_drawn_at_the_reset_is_steered_towards():
    def make():
        return Machine(lambda rng: rng.normal(size=200)[120:180].sum() / 60**0.5, overloaded)

    result = evaluate(still, make, 0.5, 6000, seed=0)
    assert result.failure_interval[0] < norm.sf(3.7) < result.failure_interval[1]
    assert result.sample.failed.sum() > 100  # Monte Carlo would meet one at best


def jittery(observation):
    return np.random.normal(size=1)  # noqa: NPY002  (as a user's policy may)


UNSTEERED = {
    "permutation()": (still, lambda x, rng, action: x > 4.2 or rng.permutation(9)[0] > 9),
    "vonmises()": (still, lambda x, rng, action: x > 4.2 or rng.vonmises(0, 1) > 9),
    "integers()": (
        still,
        lambda x, rng, action: x > 4.2 or np.random.default_rng(rng.integers(2**31)).random() > 9,
    ),
    "global generators": (still, lambda x, rng, action: x > 4.2 or np.random.random() > 9),  # noqa: NPY002
    "the policy's own noise": (jittery, lambda x, rng, action: x > 4.2 or action > 9),
}


@pytest.mark.parametrize("source", UNSTEERED)
def test_beside_an_unsteered_source_every_interval_reaches_the_bound(source):
    policy, breaks = UNSTEERED[source]
    result = evaluate(policy, lambda: Machine(load, breaks), 0.1, 2000, seed=0)
    assert result.failure_rate == pytest.approx(EASY, rel=0.5)
    assert result.failure_interval[1] == result.failure_bound < 2 * 3.69 / 2000
    assert result.cvar - result.cvar_interval[0] > 0.9 * LOSS * result.failure_bound / 0.1
    (warning,) = result.warnings
    assert "cannot be steered" in warning
    assert source in warning


def test_a_precision_is_not_claimed_beside_an_unsteered_source():
    make = lambda: Machine(load, UNSTEERED["vonmises()"][1])  # noqa: E731
    result = evaluate(still, make, 0.5, 2000, seed=0, precision=0.9)
    assert result.stopped == "budget"
    assert "short of precision" in result.warnings[-1]


def test_the_bound_holds_where_no_search_can_find_the_main_cause():
    def breaks(x, rng, action):
        return x > 5.5 or 0 < rng.random() - 0.3 < 1e-5

    for seed in range(3):
        result = evaluate(still, lambda: Machine(load, breaks, 10), 0.5, 2000, seed)
        assert 1e-4 < result.failure_bound < 5 * 3.69 / 2000


def test_in_a_monte_carlo_audit_the_bound_is_the_top_of_the_interval():
    result = evaluate(still, Drift(5.5), episodes=500, seed=0)
    exact = stats.binomtest(int(result.sample.failed.sum()), 500).proportion_ci()
    assert result.failure_bound == result.failure_interval[1] == pytest.approx(exact.high)


class Stumbler(Machine):
    """Falls on a weak motor; and by luck, at a rate that grows with the power of all its noise."""

    def __init__(self):
        super().__init__(lambda rng: [rng.normal(), 0.0], self.falls, 10)

    def falls(self, state, rng, action):
        state[1] += np.sum(rng.normal(size=40) ** 2)
        return state[0] > 4.5 or state[1] > stats.chi2.isf(1e-4, 400)


def test_step_noise_that_fails_when_loud_and_that_no_shift_moves_is_not_ruled_out():
    result = evaluate(still, Stumbler, 0.5, 2000, seed=0)
    assert result.failure_interval[1] > 1e-4
    assert result.warnings


def test_a_rare_ruinous_reward_is_in_the_cvar_though_nothing_fails():
    class Ruin(Machine):
        def step(self, action):
            seen, reward, *rest = super().step(action)
            return seen, reward - 1e4 * (self.np_random.random() < 2e-5), *rest

    result = evaluate(still, lambda: Ruin(load, lambda *_: False, 5), 0.01, 4000, seed=0)
    truth = -1e4 * 1e-4 / 0.01 - norm.pdf(norm.isf(0.01)) / 0.01
    assert abs(result.cvar - truth) < np.ptp(result.cvar_interval) < 0.5 * abs(truth)


def test_where_counting_works_the_interval_is_about_as_narrow_as_monte_carlo_s():
    def breaks(x, rng, action):
        return rng.normal() * 1e6 % 1 < 0.003

    results = [evaluate(still, lambda: Machine(load, breaks, 4), 0.01, 3000, x) for x in range(5)]
    usual = np.ptp(stats.binomtest(36, 3000).proportion_ci())
    assert np.mean([np.ptp(x.failure_interval) for x in results]) < 1.4 * usual


def test_a_comparison_claims_no_lead_that_a_cause_it_has_not_met_could_undo():
    """The second policy bears more load, but breaks in a narrow band, and so is the worse."""

    def breaks(state, rng, action):
        return state[0] > 3.9 + 0.5 * action or abs(state[1] - 0.37) < 1.5e-4 * action

    def make():
        return Machine(lambda rng: (rng.normal(), rng.random()), breaks)

    for seed in range(3):
        result = compare(still, np.ones_like, make, episodes=2000, seed=seed)
        assert result.cvar.interval[0] < 0
        assert result.mean.interval[0] < 0 < result.failure_rate.interval[1]


def test_noise_beneath_a_wrapper_that_repeats_steps_is_steered_rightly():
    class Walk(Drift):
        STEPS, PULL = 8, 1.0

        def noise(self):
            return 0.0

        def step(self, action):
            seen, reward, _, ended, _ = super().step(action)
            return seen, reward, ended and self.x > 4 * 8**0.5, ended, {}

    class Repeat(gym.Wrapper):
        def step(self, action):
            return [self.env.step(action) for _ in range(4)][-1]

    Walk.action_space = gym.spaces.Box(-99, 99, (1,))
    result = evaluate(still, lambda: Repeat(rsrl.envs.ActionNoise(Walk(), 1.0)), 1, 3000, seed=0)
    low, high = result.failure_interval
    assert norm.sf(4) / 2 < low < norm.sf(4) < high < 3 * norm.sf(4)
