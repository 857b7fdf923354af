"""Problems on which training can fail without a sign: each is solved, or its cause is named."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from scipy import stats

from rsrl import CVaRSPSA
from rsrl.policies.moments import USUAL_FLOOR, Moments

NOTHING = np.zeros(1, np.float32)


class Once(gym.Env):
    """One step, which pays ``pay(action, rng)``."""

    observation_space = Box(-1, 1, (1,))

    def __init__(self, actions, pay):
        self.action_space, self.pay = actions, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return NOTHING, {}

    def step(self, action):
        return NOTHING, float(self.pay(action, self.np_random)), False, True, {}


class Gauges(gym.Env):
    """The best action is a third of the sum of two normals, each read in its own unit."""

    observation_space, action_space = Box(-np.inf, np.inf, (2,), np.float64), Box(-2, 2, (1,))

    def __init__(self, units, offsets):
        self.units, self.offsets = np.array(units), np.array(offsets)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.z = self.np_random.standard_normal(2)
        return self.offsets + self.units * self.z, {}

    def step(self, action):
        return self.offsets + 0.0, -(float(action[0] - self.z.sum() / 3) ** 2), False, True, {}


@pytest.mark.parametrize(
    ("units", "offsets"), [([1e-7, 1], [0, 0]), ([1e-3, 1e6], [5, 0]), ([1e-12, 1], [0, 1e5])]
)
def test_observations_may_come_in_any_unit(units, offsets):
    agent = CVaRSPSA(lambda: Gauges(units, offsets), rho=1, seed=0).learn(6000)
    actions = agent.predict(offsets + np.diag(units))[0]
    assert actions == pytest.approx(1 / 3, abs=0.03)


def test_a_sensors_noise_and_rounding_are_not_magnified():
    rows = np.random.default_rng(0).standard_normal((1000, 3)) * [1e-3, 1e-3, 1e-9] + [0, 0, 1]
    sums = rows.sum(axis=0), (rows**2).sum(axis=0)
    scale = Moments.start(3).merged(1000, *sums, noise=np.array([0, 1e-3, 0])).scale
    assert scale == pytest.approx([1e-3, 4e-3, USUAL_FLOOR], rel=0.1)


def stake(actions):
    return Once(actions, lambda action, rng: np.clip(action[0], 0, 1) * rng.normal(1, 1.5))


@pytest.mark.parametrize(
    ("actions", "policy"),
    [(Box(0, 1, (1,)), "linear"), (Box(0, 1, (1,)), "mlp"), (Box(-0.5, 2, (1,)), "linear")],
)
def test_the_tail_leaves_a_bound_that_the_mean_ran_into(actions, policy):
    agent, stakes = CVaRSPSA(lambda: stake(actions), 0.05, seed=0, policy=policy), []
    agent.learn(30_000, lambda row: stakes.append((row.rho, agent.predict(NOTHING)[0][0])))
    assert max(size for rho, size in stakes if rho == 1) >= 1
    assert stakes[-1][1] < 0.05
    assert not agent.warnings


def gamble():
    """Means of 0, 0.5 and 1; at 0.05, CVaRs of 0, 0.29 and -3.1."""
    return Once(Discrete(3), lambda action, rng: rng.normal(action / 2, [0, 0.1, 2][action]))


def test_the_tail_leaves_a_choice_that_the_mean_put_far_ahead():
    assert CVaRSPSA(gamble, 1, seed=0).learn(5000).predict(NOTHING)[0] == 2
    assert CVaRSPSA(gamble, 0.05, seed=0).learn(16_000).predict(NOTHING)[0] == 1


def test_training_reaches_the_tails_own_optimum_unless_a_mean_weight_is_given():
    def make():
        return Once(Box(0, 1, (1,)), lambda a, rng: a[0] * rng.normal(1, 0.3) - a[0] ** 2)

    spread = 0.3 * stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    for settings, share in (({}, 1), ({"mean_weight": 0.5}, 0.5)):
        agent = CVaRSPSA(make, 0.05, seed=0, **settings).learn(20_000)
        assert agent.predict(NOTHING)[0][0] == pytest.approx((1 - share * spread) / 2, abs=0.04)


class Idling(Once):
    """Pays at its first step, and then waits."""

    def __init__(self, length):
        super().__init__(Box(-1, 1, (1,)), lambda a, rng: a[0] * rng.normal(1, 0.3) - a[0] ** 2)
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.t += 1
        paid = self.pay(action, self.np_random) if self.t == 1 else 0
        return NOTHING, float(paid), False, self.t == self.length, {}


@pytest.mark.parametrize("length", [2, 51])
def test_idle_steps_do_not_move_the_optimum(length):
    agent = CVaRSPSA(lambda: Idling(length), 0.01, seed=0).learn(12_000 * length)
    best = (1 - 0.3 * stats.norm.pdf(stats.norm.isf(0.01)) / 0.01) / 2
    assert agent.predict(NOTHING)[0][0] == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("stop", [25, 40])
def test_leaving_a_plateau_resumes_bit_for_bit(stop, tmp_path):
    whole = CVaRSPSA(gamble, 0.05, seed=0).learn(64 * 60)
    part = CVaRSPSA(gamble, 0.05, seed=0).learn(64 * 60, lambda row: row.iteration < stop)
    part.save(tmp_path / "a")
    resumed = CVaRSPSA.load(tmp_path / "a", gamble).learn(64 * (60 - stop))
    assert np.array_equal(resumed.parameters, whole.parameters)


def test_sides_that_never_differ_are_reported():
    def make():
        return Once(Box(-1, 1, (1,)), lambda action, rng: (action[0] > 0.9) + rng.normal())

    (warning,) = CVaRSPSA(make, 1, seed=0).learn(1000).warnings
    assert "no perturbation ever changed a return" in warning


def test_sides_that_stop_differing_before_the_tail_are_reported():
    stakes = [1]

    def make():
        return Once(Box(0, 1, (1,)), lambda action, rng: stakes[0] * action[0] + rng.normal())

    agent = CVaRSPSA(make, 0.05, seed=0)
    agent.learn(3000, lambda row: stakes.insert(0, int(row.iteration < 5)))
    (warning,) = agent.warnings
    assert "since step 320, before the tail was reached" in warning


@pytest.mark.parametrize("size", [1e-12, 30])
def test_an_environment_that_ignores_its_seed_is_named(size, tmp_path):
    def make():
        return Once(Box(-1, 1, (1,)), lambda a, _: size * (a[0] + np.random.default_rng().normal()))

    with pytest.warns(UserWarning, match="run again from its seed"):
        CVaRSPSA(make, 1, seed=0).learn(200).save(tmp_path / "a")
    assert "self.np_random" in CVaRSPSA.load(tmp_path / "a").warnings[0]
