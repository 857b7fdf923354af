import pickle

import gymnasium as gym
import numpy as np
import pytest

from rsrl import InputError
from rsrl.envs.contract import five_values
from rsrl.envs.failure import failure_rule


class Unknown(gym.Env):
    def step(self, action):
        raise NotImplementedError


def play(env, policy, seed):
    """Whether the default rule fails the episode, and its last observation and reward."""
    rule, failed, over = failure_rule(env, None), False, False
    seen, _ = env.reset(seed=seed)
    while not over:
        seen, reward, terminated, truncated, info = env.step(policy(seen))
        failed |= rule(seen, reward, terminated, truncated, info)
        over = terminated or truncated
    assert rule.doubt is None
    return failed, seen, reward


def newest(name):
    return max(key for key in gym.registry if key.startswith(f"{name}-v"))


@pytest.mark.parametrize("size", ["4x4", "8x8"])
def test_a_hole_in_the_lake_is_a_failure_and_the_goal_is_none(size):
    env, rng = gym.make("FrozenLake-v1", map_name=size), np.random.default_rng(0)
    ends = [play(env, lambda _: int(rng.integers(1, 3)), seed) for seed in range(1500)]
    met = {(env.unwrapped.desc.flat[cell], failed) for failed, cell, _ in ends}
    assert met - {(b"F", False)} == {(b"H", True), (b"G", False)}


def test_a_crash_of_the_lander_is_a_failure_and_a_landing_is_none():
    pytest.importorskip("Box2D")
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env = gym.make(newest("LunarLander"))
    assert play(env, lambda seen: heuristic(env, seen), 0)[::2] == (False, 100)
    assert play(env, lambda _: 0, 0)[::2] == (True, -100)
    assert play(gym.make("BipedalWalker-v3"), lambda _: np.zeros(4), 0)[::2] == (True, -100)


def test_gymnasium_s_other_tasks():
    cliff = gym.make(newest("CliffWalking"), max_episode_steps=13)
    assert play(cliff, lambda _: 1, 0)[0]
    assert play(cliff, lambda cell: {36: 0, 35: 2}.get(cell, 1), 0)[:2] == (False, 47)
    car = play(gym.make("MountainCar-v0"), lambda seen: 2 * int(seen[1] > 0), 0)
    assert (car[0], car[1][0] >= 0.5) == (False, True)
    assert play(gym.make("CartPole-v1"), lambda _: 0, 0)[0]
    assert play(gym.make(newest("Hopper")), lambda _: np.zeros(3), 0)[0]
    hands = {play(gym.make("Blackjack-v1"), lambda _: 0, seed)[::2] for seed in range(60)}
    assert hands == {(True, -1), (False, 0), (False, 1)}


@pytest.mark.parametrize(
    ("terminated", "info", "failed", "words"),
    [
        (True, {}, True, "terminates"),
        (True, {"failure": False, "crashed": True}, False, '"failure"'),
        (False, {"failure": True}, True, '"failure"'),
        (True, {"crashed": False}, False, "crashed"),
        (False, {"crashed": True, "is_success": False}, True, "crashed"),
        (True, {"is_success": np.float32(1)}, False, "is_success"),
        (True, {"is_success": False}, True, "is_success"),
        (False, {"success": 0.0}, False, '"success"'),
        (True, {"success": 0.0}, True, '"success"'),
        (False, {"cost": 0.5}, True, "cost"),
        (False, {"cost": np.nan, "crashed": False}, True, "not a number"),
        (True, {"success": np.nan}, True, '"success"'),
        (True, {"crashed": False, "rewards": {"on_road_reward": 0.0}}, True, "off the road"),
        (False, {"cost": [0, 0]}, False, "cost"),
        (True, {"cost": 0}, True, "terminates"),
        (True, {"cost": 0, "success": True}, False, "success"),
        (False, {"cost": "high"}, False, "terminates"),
    ],
)
def test_the_info_is_read_as_its_library_means_it(terminated, info, failed, words):
    rule = pickle.loads(pickle.dumps(failure_rule(Unknown(), None)))
    assert rule(None, 0.0, terminated, False, info) is failed
    assert words in rule.description


def test_termination_is_doubted_only_where_it_looks_like_success():
    rule, returns = failure_rule(Unknown(), None), np.arange(20.0)
    assert rule.warnings(returns, returns < 3) == ()
    for failed in (returns >= 0, returns > 16, (returns < 2) | (returns > 16)):
        assert "can be success" in rule.warnings(returns, failed)[0]
    assert failure_rule(gym.make("CartPole-v1"), None).warnings(returns, returns >= 0) == ()


def test_a_function_gets_what_it_names():
    def late_loss(observation, terminated, info, reward, *, truncated):
        return truncated and reward < 0

    rule = failure_rule(Unknown(), late_loss)
    steps = (-1, True), (1, True), (-1, False)
    assert [rule(0, reward, False, late, {}) for reward, late in steps] == [True, False, False]
    assert "late_loss" in rule.description
    assert failure_rule(Unknown(), lambda reward, ended, info: reward == 7)(7, 0, True, True, {})
    with pytest.raises(InputError, match=r"this one takes \(seen\)"):
        failure_rule(Unknown(), lambda seen: True)


def test_a_cost_among_six_values_moves_into_the_info():
    assert five_values((1, 2, 3, False, True, {})) == (1, 2, False, True, {"cost": 3})
    with pytest.raises(InputError, match="got 4 values"):
        five_values((1, 2, False, {}))
