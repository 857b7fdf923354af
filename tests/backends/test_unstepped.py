"""A policy that reads an environment must read the one that is stepped."""

import gymnasium as gym
import numpy as np

import rsrl

POLE = max(key for key in gym.registry if key.startswith("InvertedPendulum-v"))


def doubts(policy, env):
    return [x for x in rsrl.evaluate(policy, env, 1, 2, 0).warnings if "not being stepped" in x]


def test_a_factory_s_instance_is_stepped_if_the_policy_holds_it():
    env = gym.make(POLE, max_episode_steps=60)

    def controller(seen):
        return np.array([3 * env.unwrapped.data.qpos[1] + 0.3 * env.unwrapped.data.qvel[1]])

    for given in (env, lambda: env):
        result = rsrl.evaluate(controller, given, 1, 4, seed=0)
        assert (result.mean, result.backend) == (60, "gymnasium")
    assert "'data'" in doubts(controller, POLE)[0]


def test_reading_the_state_of_another_instance_is_warned_of_and_a_constant_is_not():
    (env := gym.make("CartPole-v1")).reset(seed=0)
    assert "'state'" in doubts(lambda seen: int(env.unwrapped.state[2] > 0), "CartPole-v1")[0]
    assert not doubts(lambda seen: int(seen[2] * env.unwrapped.gravity > 0), "CartPole-v1")
    assert not doubts(lambda seen: int(env.unwrapped.state[2] > 0), env)
