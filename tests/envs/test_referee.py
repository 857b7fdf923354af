"""Every ending is accounted for, whatever wrappers lie around the environment."""

import gymnasium as gym
import numpy as np
import pytest

import rsrl
from rsrl.envs import ActionNoise
from rsrl.studies.gate import gate, passed
from rsrl.studies.verdict import verdict


class Script(gym.Env):
    """Six steps. In three episodes of ten, ``event`` decides what a step returns."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, event, usual=None):
        self.event, self.usual = event, usual or {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.odd = 0, self.np_random.random() < 0.3
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        terminated, truncated, info = (self.odd and self.event(self.t)) or (0, 0, self.usual)
        return np.zeros(1, np.float32), 1.0, bool(terminated), truncated or self.t == 6, info


class Twice(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] or result[3] else self.env.step(action)


def at(step, terminated=False, truncated=False, **info):
    return lambda t: t == step and (terminated, truncated, info)


def idle(seen):
    return np.zeros(1, np.float32)


def audit(env, **options):
    return rsrl.evaluate(idle, env, 1, 60, seed=0, **options)


@pytest.fixture(scope="module")
def odd():
    """How many of the audit's episodes are the odd ones, by a plain loop."""
    env = Script(None)
    seeds = audit(Script(at(0))).sample.seeds
    return sum(bool(env.reset(seed=int(seed))) and env.odd for seed in seeds)


def test_never_reaching_a_reported_success_is_a_failure(odd):
    result = audit(Script(at(3, is_success=1.0), {"is_success": 0.0}))
    assert result.endings == {
        "failed": 60 - odd,
        "succeeded": odd,
        "terminated": 0,
        "out_of_time": 0,
    }
    assert result.warnings == ()
    env = Script(at(3, is_success=1.0), {"is_success": 0.0})
    assert rsrl.replay(idle, env, result.failures[0]).failed
    assert audit(env, failure="reported").failure_rate == 0


@pytest.mark.parametrize("info", [{"cost": 1}, {"cost": np.nan}, {"crashed": 1}, {"failure": 1}])
@pytest.mark.parametrize("failure", [None, "reported"])
def test_a_failure_in_a_skipped_frame_is_counted(info, failure, odd):
    env = Twice(Script(at(3, **info), dict.fromkeys(info, 0)))
    result = audit(env, failure=failure)
    assert result.endings["failed"] == odd
    assert rsrl.replay(idle, env, result.failures[0], failure=failure).failed
    assert "step" not in vars(env.unwrapped)


def test_a_success_in_a_skipped_frame_is_one(odd):
    assert audit(Twice(Script(at(3, success=1), {"success": 0}))).endings["succeeded"] == odd


@pytest.mark.parametrize("change", [lambda x: x / 200, lambda x: x + 1000, lambda x: x - 1000])
def test_a_hole_is_told_from_the_goal_beneath_any_reward_wrapper(change):
    def failed(wrap):
        env = wrap(gym.make("FrozenLake-v1", desc=["HSG"]))
        return rsrl.evaluate(lambda cell: 1, env, 1, 40, seed=0).sample.failed.sum()

    assert 0 < failed(lambda env: env) < 40
    assert failed(lambda env: gym.wrappers.TransformReward(env, change)) == failed(lambda env: env)


@pytest.mark.parametrize(
    ("event", "usual", "words", "rule"),
    [
        (at(2, terminated=True, crashed=False), {"crashed": False}, "terminated for", "terminated"),
        (at(2, terminated=True, is_success=True), {}, "before they reached", "truncated"),
        (at(2, truncated=True), {}, "were truncated, some at step 2", "reported"),
    ],
)
def test_an_ending_that_the_rule_cannot_tell_shuts_the_gate(event, usual, words, rule, odd):
    result = audit(Script(event, usual))
    assert (result.failure_rate, passed(result, 0.99)) == (0, False)
    assert words in result.warnings[0]
    assert verdict(result).startswith("The failure rate may be too low")
    assert "Name a rule" in gate(result, 0.99)
    named = audit(Script(event, usual), failure=rule)
    counted = {"terminated": odd, "truncated": 60 - odd, "reported": 0}[rule]
    assert (named.endings["failed"], named.uncounted, passed(named, 0.99)) == (counted, "", True)


def test_an_environment_that_says_what_fails_leaves_no_doubt(odd):
    result = audit(Script(at(2, terminated=True, failure=False), {"failure": False}))
    assert (result.endings["terminated"], result.warnings) == (odd, ())


def test_a_car_that_never_climbs_the_mountain_passes_no_gate():
    env = gym.make("MountainCar-v0", max_episode_steps=5)
    assert "before they reached the goal" in rsrl.evaluate(lambda seen: 1, env, 1, 4).uncounted


def test_a_fast_back_end_tabulates_the_same_endings():
    name = max(key for key in gym.registry if key.startswith("InvertedPendulum-v"))
    env = ActionNoise(gym.make(name, max_episode_steps=15), 0.1)
    usual, never, late = (audit(env, failure=x).endings for x in (None, "never", "truncated"))
    assert 0 < usual["failed"] == never["terminated"] == late["terminated"] < 60
    assert usual["out_of_time"] == never["out_of_time"] == late["failed"]
