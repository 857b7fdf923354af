import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.utils.env_checker import check_env
from scipy import stats

import rsrl
from rsrl.envs import ActionDelay, ActionNoise, ParameterNoise, Push, SensorDropout

HOPPER = "Hopper-v5" if "Hopper-v5" in gym.registry else "Hopper-v4"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Clock(gym.Env):
    """Shows the time on each of its dials, and pays the action that arrives."""

    observation_space = Box(1, np.inf, (50,), np.float64)
    action_space = Box(-100, 100, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 1.0
        return np.ones(50), {}

    def step(self, action):
        self.time += 1
        return np.full(50, self.time), float(action[0]), False, False, {}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: ParameterNoise(env, {"body_mass": 0.1, "geom_friction": 0.2, "gravity": 0.1}),
        lambda env: Push(env, 50, 0.5, 2, "foot"),
        lambda env: ActionDelay(env, (0, 3)),
        lambda env: SensorDropout(env, 0.3, 2, "zero"),
    ],
)
def test_each_keeps_gymnasium_s_contract_and_changes_the_episode(wrap):
    def last(env, seed):
        env.reset(seed=seed)
        return [env.step(np.full(3, 0.1))[0] for _ in range(9)][-1].tolist()

    check_env(env := wrap(gym.make(HOPPER)), skip_render_check=True)
    remade, plain = gym.make(env.spec), gym.make(HOPPER)
    seen = [last(env, seed) for seed in (1, 2, 3)]
    assert seen[::-1] == [last(remade, seed) for seed in (3, 2, 1)]
    assert seen != [last(plain, seed) for seed in (1, 2, 3)]


def test_a_parameter_is_lognormal_about_its_nominal_value_and_apart_from_the_start():
    env = ParameterNoise(gym.make("Pendulum-v1", g=8), {"g": 0.2})
    speeds, logs = np.array(
        [(env.reset(seed=seed)[0][2], np.log(env.unwrapped.g / 8)) for seed in range(600)]
    ).T
    assert stats.kstest(logs, stats.norm(0, 0.2).cdf).pvalue > 0.001
    assert abs(np.corrcoef(speeds, logs)[0, 1]) < 4 / np.sqrt(600)
    env.unwrapped.g = 3.0
    env.reset(options={"scenario": {"g": [1.0]}})
    assert env.unwrapped.g == env.values["g"] == pytest.approx(3 * np.exp(0.2))
    env.close()
    assert env.unwrapped.g == 3


def test_what_is_computed_from_a_parameter_follows_it():
    robot = ParameterNoise(gym.make(HOPPER), {"body_mass": np.log(2)})
    model = robot.unwrapped.model
    total = model.body_mass.sum()
    robot.reset(seed=0, options={"scenario": {"body_mass": np.ones(model.nbody)}})
    assert model.body_subtreemass[0] == pytest.approx(2 * total)
    (cart := ParameterNoise(gym.make("CartPole-v1"), {"masspole": 1})).reset(seed=0)
    assert cart.unwrapped.total_mass == 1 + cart.values["masspole"]


def test_a_shove_gives_its_impulse_and_then_ends():
    import mujoco

    env = Push(gym.make(HOPPER, reset_noise_scale=0), sigma=100, rate=1)
    model, data = env.unwrapped.model, env.unwrapped.data
    env.reset(seed=0)
    env.step(np.zeros(3))  # still in the air
    mujoco.mj_forward(model, data)
    mujoco.mj_subtreeVel(model, data)
    momentum = data.subtree_linvel[1, 0] * model.body_mass.sum()
    assert momentum == pytest.approx(env.force[0] * env.unwrapped.dt, rel=1e-3)
    assert not data.xfrc_applied.any()


def test_shoves_come_at_their_rate_and_last_their_steps():
    (env := Push(gym.make(HOPPER), sigma=1, rate=0.1, steps=3)).reset(seed=0)
    forces = np.array([(env.step(np.zeros(3)), env.force[0])[1] for _ in range(1000)])
    _, lengths = np.unique(forces[forces != 0], return_counts=True)
    assert stats.binomtest(len(lengths), 1000, 0.1).pvalue > 0.001
    assert lengths.max() == np.median(lengths) == 3


def test_actions_arrive_late_by_an_evenly_drawn_delay():
    env, action, delays = ActionDelay(Clock(), (0, 3)), np.zeros(1), []
    for seed in range(400):
        env.reset(seed=seed)
        action[:] = 0
        arrived = [env.step(np.add(action, 1, out=action))[1] for _ in range(5)]
        assert arrived == ([0] * env.delay + [1, 2, 3, 4, 5])[:5]
        delays.append(env.delay)
    assert stats.chisquare(np.bincount(delays, minlength=4)).pvalue > 0.001
    env.reset(options={"scenario": {"action_delay": [9.0]}})
    assert env.delay == 3


@pytest.mark.parametrize("mode", ["stuck", "zero"])
def test_readings_are_out_for_the_share_of_time_that_a_renewal_process_gives(mode):
    (env := SensorDropout(Clock(), 0.05, 4, mode)).reset(seed=0)
    seen = np.array([env.step([0])[0] for _ in range(1000)])
    out = seen != np.arange(2, 1002)[:, None]
    shares = out.mean(axis=0)
    assert shares.mean() == pytest.approx(4 / (4 + 19), abs=4 * stats.sem(shares))
    assert (seen[1:][out[1:]] == seen[:-1][out[1:]] * (mode == "stuck")).all()
    assert all(row in env.observation_space for row in seen[:20])


def test_dropout_reaches_the_boxes_of_a_nested_space():
    class Nested(Clock):
        observation_space = Dict(a=Tuple([Discrete(3), Box(1, 2, ())]))

        def reset(self, *, seed=None, options=None):
            return self.step(0)[0], {}

        def step(self, action):
            return {"a": (2, np.float32(1.5))}, 0, False, False, {}

    for mode, shown in (("zero", 0), ("stuck", 1.5)):
        (env := SensorDropout(Nested(), 1, mode=mode)).reset()
        assert env.step(0)[0] == {"a": (2, shown)}


def pendulum():
    return gym.make("Pendulum-v1")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ParameterNoise(gym.make(HOPPER), {"body_mas": 0.1}), "has body_mass"),
        (lambda: ParameterNoise(gym.make(HOPPER), {"geom_type": 0.1}), "no real numbers"),
        (lambda: ParameterNoise(gym.make(HOPPER), {"wind": 0.1}), "is 0"),
        (lambda: ParameterNoise(gym.make(HOPPER), {"dt": 0.1}), "cannot be set"),
        (lambda: ParameterNoise(gym.make(HOPPER), {"body_subtreemass": 1}).reset(), "itself"),
        (lambda: ParameterNoise(pendulum(), {"m": -1}), "at least 0"),
        (lambda: ParameterNoise(pendulum(), {"m": [1, 2]}), "shape"),
        (lambda: ParameterNoise(ParameterNoise(pendulum(), {"m": 1}), {"m": 1}), "already"),
        (lambda: Push(pendulum(), 1), "needs a MuJoCo"),
        (lambda: Push(gym.make(HOPPER), 1, body="toso"), "torso"),
        (lambda: ActionDelay(pendulum(), (3, 1)), "least, greatest"),
        (lambda: ActionDelay(pendulum(), 0.5), "whole number"),
        (lambda: SensorDropout(gym.make("FrozenLake-v1")), "needs a Box"),
        (lambda: SensorDropout(pendulum(), 2), "at most 1"),
    ],
)
def test_what_cannot_apply_is_refused(make, words):
    with pytest.raises(rsrl.InputError, match=words):
        make()


def test_a_misspelt_part_is_refused_and_any_layer_s_own_is_taken():
    class Windy(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.scenario = {"wind": 1}

        def reset(self, *, seed=None, options=None):
            result = self.env.reset(seed=seed, options=options)
            self.wind = rsrl.envs.draw_scenario(self.scenario, options, self.np_random)["wind"]
            return result

    env = Windy(ActionNoise(ParameterNoise(pendulum(), {"m": 1}), gain=0.1))
    env.reset(options={"scenario": {"wind": [2.0], "m": [0.0], "action_gain": [1.0]}})
    assert (env.wind, env.unwrapped.m) == (2, 1)
    with pytest.raises(rsrl.InputError, match=r"'wnd' \(did you mean 'wind'"):
        env.reset(options={"scenario": {"wnd": [2.0]}})
    with pytest.raises(rsrl.InputError, match="'action_gain'; this environment declares none"):
        ActionNoise(pendulum(), 0.1).reset(options={"scenario": {"action_gain": [2.0]}})
