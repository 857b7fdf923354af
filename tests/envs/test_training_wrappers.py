from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeReward, RecordEpisodeStatistics, TransformReward

import rsrl
from rsrl.agents.diagnostics import UNREPEATABLE
from rsrl.envs.training_wrappers import see_through, true_episodes


class Wage(gym.Env):
    """Pays 5 for each of 10 steps, and loses a life every third."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.t, self.ale = 0, SimpleNamespace(lives=lambda: 4 - self.t // 3)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        return np.zeros(1, np.float32), 5.0, False, self.t == 10, {}


class Shaped(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward + 1, *rest


def halved(env):
    return TransformReward(env, lambda reward: reward / 2)


def total(env):
    env.reset(seed=0)
    rewards, over = [], False
    while not over:
        _, reward, terminated, truncated, _ = env.step(0)
        rewards.append(reward)
        over = terminated or truncated
    return sum(rewards)


@pytest.mark.parametrize(
    ("wrappers", "true"),
    [
        ([RecordEpisodeStatistics, halved], 50),
        ([NormalizeReward, halved, RecordEpisodeStatistics], 50),
        ([RecordEpisodeStatistics, Shaped, NormalizeReward], 50),
        ([halved, RecordEpisodeStatistics, halved], 25),
    ],
)
def test_the_return_is_the_true_one_and_the_original_is_left_alone(wrappers, true):
    env = Wage()
    for wrapper in wrappers:
        env = wrapper(env)
    before, seen = str(env), see_through(env)
    assert total(seen.env) == total(true_episodes(seen.env)) == true != total(env)
    assert (str(env), bool(seen.notes), seen.warnings) == (before, True, ())


def test_a_reward_wrapper_that_may_be_the_task_stays_and_is_named():
    seen = see_through(env := halved(Wage()))
    assert seen.env is env
    assert "TransformReward" in seen.warnings[0]
    assert see_through(env := RecordEpisodeStatistics(env)) == (env, (), ())


def test_a_lost_life_ends_no_episode():
    atari = pytest.importorskip("stable_baselines3.common.atari_wrappers")
    env = atari.ClipRewardEnv(atari.EpisodicLifeEnv(Wage()))
    assert (total(env), total(true_episodes(env))) == (3, 50)


def test_the_walker_s_episode_does_not_depend_on_those_before_it():
    pytest.importorskip("Box2D")

    def course(env, seed):
        env.reset(seed=seed)
        return [env.step(np.sin(t / 3 + np.arange(4)))[0].tolist() for t in range(150)]

    env = true_episodes(gym.make("BipedalWalker-v3"))
    assert true_episodes(env) is env
    for seed in range(4):
        assert course(env, seed) == course(gym.make("BipedalWalker-v3"), seed)


@pytest.mark.parametrize("made", [False, True])
def test_training_can_steer_and_repeat_the_walker_too(made):
    pytest.importorskip("Box2D")
    env = gym.make("BipedalWalker-v3") if made else "BipedalWalker-v3"
    options = {"directions": 2, "scenarios": 1, "episode_steps": 80, "workers": 1}
    agent = rsrl.CVaRSPSA(env, seed=0, **options).learn(1000)
    assert agent.sampling == "importance"
    assert UNREPEATABLE not in agent.warnings
