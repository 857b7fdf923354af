"""Real highway-env and Gymnasium-Robotics, against plain loops. `make test-suites` runs them."""

import json
import subprocess
import sys

import gymnasium as gym
import mujoco
import numpy as np
import pytest

import rsrl
from rsrl.envs import ParameterNoise, Push

pytest.importorskip("highway_env")
pytest.importorskip("gymnasium_robotics")


def in_a_loop(policy, env, seed):
    """The infos of one episode, and the environment as it ends."""
    seen, _ = env.reset(seed=int(seed))
    infos, over = [], False
    while not over:
        seen, _, terminated, truncated, info = env.step(policy(seen))
        infos.append(info)
        over = terminated or truncated
    return infos


def assert_agrees(policy, make, failed, episodes):
    result, env = rsrl.evaluate(policy, make, 1, episodes, seed=0), make()
    counted = [failed(in_a_loop(policy, env, seed), env.unwrapped) for seed in result.sample.seeds]
    assert result.sample.failed.tolist() == counted
    assert result.failure_rate == pytest.approx(np.mean(counted))
    assert not result.uncounted
    return result


def crashed_or_off_the_road(infos, road):
    return bool(road.vehicle.crashed or not road.vehicle.on_road)


def test_highway():
    def make():
        return gym.make("highway-fast-v0", config={"duration": 8, "vehicles_count": 8})

    result = assert_agrees(lambda seen: 1, make, crashed_or_off_the_road, 12)
    assert 0 < result.failure_rate < 1


def test_leaving_the_racetrack_is_a_failure():
    straight = np.zeros(1, np.float32)
    result = assert_agrees(
        lambda seen: straight, lambda: gym.make("racetrack-v1"), crashed_or_off_the_road, 3
    )
    assert result.failure_rate == 1
    assert "off the road" in result.failure_rule


def never_succeeded(infos, robot):
    return not any(info.get("is_success", info.get("success")) for info in infos)


def test_fetch():
    def slow_reach(seen):
        way = 0.25 * (seen["desired_goal"] - seen["achieved_goal"])
        return np.append(way, 0).astype(np.float32) * 2.5

    result = assert_agrees(slow_reach, lambda: gym.make("FetchReach-v4"), never_succeeded, 10)
    assert 0 < result.failure_rate < 1
    assert result.endings["succeeded"] == 10 - result.endings["failed"]


def test_a_maze():
    def straight_there(seen):
        way = seen["desired_goal"] - seen["achieved_goal"]
        return np.clip(5 * way - seen["observation"][2:], -1, 1).astype(np.float32)

    def make():
        return gym.make("PointMaze_UMaze-v3", max_episode_steps=100)

    assert 0 < assert_agrees(straight_there, make, never_succeeded, 16).failure_rate < 1


def test_a_push_moves_fetch_s_arm():
    places = []
    for sigma in (0, 100_000):
        env = Push(gym.make("FetchReach-v4"), sigma, rate=1)
        env.reset(seed=0)
        places.append([env.step(np.zeros(4, np.float32))[0]["achieved_goal"] for _ in range(5)])
    assert np.abs(np.subtract(*places)).max() > 0.01


def test_parameter_noise_where_the_model_is_a_property():
    env = ParameterNoise(gym.make("PointMaze_UMaze-v3", max_episode_steps=5), {"body_mass": 0.3})
    result = rsrl.evaluate(lambda seen: np.ones(2, np.float32), env, 1, 3, seed=0)
    assert not any("changed nothing" in text for text in result.warnings)


def test_an_untested_mujoco_runs_the_robots_itself():
    env = Push(gym.make("Hopper-v5", max_episode_steps=20), 50, rate=0.5)
    result = rsrl.evaluate(rsrl.CVaRSPSA(env, seed=0).learn(200), env, 1, 4, seed=0)
    if mujoco.__version__.startswith("3."):
        assert result.backend == "gymnasium"
        assert mujoco.__version__ in result.backend_reason
    replayed = rsrl.replay(lambda seen: np.zeros(3), env, result.worst[0])
    assert replayed.steps > 1


def test_the_command_names_the_package_of_an_id_and_then_audits(tmp_path):
    (tmp_path / "driver.py").write_text("def straight(seen):\n    return [0.0]\n")

    def audit(env):
        words = f"audit driver:straight --env {env} --episodes 2 --workers 1 --json"
        command = [sys.executable, "-m", "rsrl", *words.split(), "--max-failure-rate", "0.9"]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)

    assert "try highway_env:racetrack-v1" in audit("racetrack-v1").stderr
    done = audit("highway_env:racetrack-v1")
    assert (done.returncode, json.loads(done.stdout)["failure_rate"]) == (3, 1)
