"""The environments and policies that release 714b23e's fixtures were written with.

Its folders name this module, and its records hold these very draws: change no behaviour here.
"""

import gymnasium as gym
import numpy as np

from rsrl import envs

MODULE = "release.cases_714b23e"
COURIER = f"{MODULE}:Courier-v0"


class Courier(gym.Env):
    """Keeps to a lane through gusts. Every draw reaches the return.

    Its reset redraws until a value is valid, draws a varying count, and shuffles.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float64)

    def __init__(self, lane=1.0):
        self.lane = lane

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        rng = self.np_random
        self.x = rng.normal(0, 0.3)
        while not 0.1 < abs(self.x) < 0.3:
            self.x = rng.normal(0, 0.3)
        self.load = sum(rng.uniform(0, 0.02) for _ in range(rng.integers(1, 5)))
        self.slopes = [-0.04, -0.02, 0.0, 0.01, 0.03]
        rng.shuffle(self.slopes)
        self.wind = rng.choice([0.0, 0.03, -0.03], p=[0.8, 0.05, 0.15])
        self.t = 0
        return np.array([self.x, self.slopes[0]]), {}

    def step(self, action):
        rng, slope = self.np_random, self.slopes[self.t % 5]
        self.x += 0.2 * float(action[0]) + slope + self.load + self.wind + rng.normal(0, 0.1)
        if rng.random() < 0.2:  # so the number of draws varies by the step
            self.x += rng.exponential(0.02)
        self.t += 1
        toll = 0.01 * int(rng.permutation(4)[0])
        failed = bool(abs(self.x) > self.lane)
        reward = -(self.x**2) - toll  # no bonus, so the worst failures are late ones
        return np.array([self.x, slope]), reward, failed, False, {"failure": failed}


if "Courier-v0" not in gym.registry:  # collecting doctests imports this file under another name
    gym.register("Courier-v0", f"{MODULE}:Courier", max_episode_steps=8)


class Repeat(gym.Wrapper):
    """Takes each action three times."""

    def step(self, action):
        total = 0.0
        for _ in range(3):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info


def steer(x):
    return np.clip(-2.0 * x[:1], -2.0, 2.0)


def balance(x):
    return np.clip([0.3 * x[0] + 4.0 * x[1] + 0.5 * x[2] + 0.6 * x[3]], -3.0, 3.0)


def courier(steps=8, lane=0.6):
    return gym.make(COURIER, max_episode_steps=steps, lane=lane)


def repeating(steps=12):
    return Repeat(envs.ActionNoise(courier(steps, 0.9), sigma=0.3, gain=0.1))


def cart(steps=20):
    env = gym.make("InvertedPendulum-v5", max_episode_steps=steps)
    return envs.ActionNoise(envs.ObservationNoise(env, 0.005, 0.005), sigma=0.2, gain=0.1)


def hopper():
    env = gym.make("Hopper-v5", max_episode_steps=6)
    env = envs.Push(envs.ParameterNoise(env, {"body_mass": 0.1}), sigma=50.0, rate=0.3, steps=2)
    env = envs.SensorDropout(envs.ActionNoise(env, sigma=0.1, gain=0.1), rate=0.1, steps=2)
    return envs.ActionDelay(env, (0, 2))


def cohort():
    return gym.make("rsrl/Glucose-v0", patient=["adult#001", "child#001"], max_episode_steps=36)


# Each is an environment and a policy, that are stable or short so that rounding errors cannot grow.
# A short episode's window holds all of its noise, and a long one's only some steps of it.
AUDITS = {
    "courier": (courier, steer),
    "long-courier": (lambda: courier(60, 0.7), steer),
    "repeating": (repeating, steer),
    "long-repeating": (lambda: repeating(90), steer),
    "batched-cart": (cart, balance),
    "batched-long-cart": (lambda: cart(50), balance),
    "batched-hopper": (hopper, lambda x: 0.2 - 0.5 * x[2:5]),
    "batched-cohort": (cohort, lambda x: np.array([0.01 + 5e-5 * x[0]])),
    "batched-portfolio": (lambda: gym.make("rsrl/Portfolio-v0"), lambda x: 0.5 + 5 * x[-1]),
}

AGENTS = {"courier": courier, "cart": cart}
