"""The environments and policies that the release's fixtures were written with."""

import gymnasium as gym
import numpy as np

from rsrl.envs import ActionNoise, ObservationNoise

MORE_ITERATIONS = 3  # that a half-trained agent is followed for


def noisy(env_id, steps):
    env = gym.make(env_id, max_episode_steps=steps)
    return ActionNoise(ObservationNoise(env, sigma=0.01, bias=0.02), sigma=0.05, gain=0.3)


def pendulum():
    return noisy("Pendulum-v1", 5)


def glucose():
    return gym.make("rsrl/Glucose-v0", patient="adolescent#001")


AGENTS = {"pendulum": pendulum, "glucose": glucose}

# Each is an environment and a policy. Episodes are short, so that rounding errors cannot grow.
AUDITS = {
    "glucose": (glucose, lambda x: np.array([0.02 + 5e-5 * x[0]])),
    "batched-pendulum": (lambda: noisy("InvertedPendulum-v5", 20), lambda x: 0.5 * x[1:2]),
    "batched-hopper": (lambda: noisy("Hopper-v5", 8), lambda x: 0.2 - 0.5 * x[2:5]),
    "cart-pole": (lambda: gym.make("CartPole-v1", max_episode_steps=40), lambda x: int(x[2] > 0)),
    "pendulum": (lambda: gym.make("Pendulum-v1", max_episode_steps=10), lambda x: -0.5 * x[2:]),
    "noisy-pendulum": (pendulum, lambda x: -0.5 * x[2:]),
}


def train_on(agent):
    for _ in range(MORE_ITERATIONS):
        agent.learn(1)
    return agent
