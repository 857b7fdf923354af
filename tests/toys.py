"""Small environments whose right answers are known."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from scipy.special import ndtr, ndtri

import rsrl
from rsrl.backends.batch import BatchEnv, Step


class Bet(gym.Env):
    """One step pays ``a - a^2 + 0.2 a z``: the best stake is ``(1 - 0.2 k) / 2``.

    ``k`` is the CVaR of a standard normal, which is 0 for the mean. The observation is constant.
    """

    observation_space = Box(0, 1, (1,))
    action_space = Box(-1, 1, (1,))

    def __init__(self, declared=True, ruin=-np.inf):
        self.ruin = ruin
        if declared:
            self.scenario = {"luck": 1}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.z = rsrl.envs.draw_scenario({"luck": 1}, options, self.np_random)["luck"][0]
        return np.ones(1, np.float32), {}

    def step(self, action):
        a = float(action[0])
        info = {"failure": self.z < self.ruin, "metrics": {"luck squared": self.z**2}}
        return np.ones(1, np.float32), a - a * a + 0.2 * a * self.z, True, False, info


class Echo(gym.Env):
    """Always observes the same array, reports the action it got, and pays 1 a step for ever."""

    def __init__(self, dtype=np.float32):
        self.observation_space = Box(0, 1, (3,), dtype)
        self.action_space = Box(-5, 5, (2,), dtype)
        self.observation = np.ones(3, dtype)

    def reset(self, *, seed=None, options=None):
        assert options is None
        super().reset(seed=seed)
        return self.observation, {}

    def step(self, action):
        return self.observation, 1.0, False, False, {"action": action}


class Goal(gym.Env):
    """Dict observations; one step pays minus the squared distance from the goal."""

    observation_space = Dict(
        {"goal": Box(-1, 1, (1,)), "mode": Discrete(2), "arm": Dict({"x": Box(0, 1, (2, 1))})}
    )
    action_space = Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goal = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.observe(), {}

    def step(self, action):
        return (
            self.observe(),
            -float((action[0] - self.goal[0]) ** 2),
            True,
            False,
            {"failure": False},
        )

    def observe(self):
        return {"goal": self.goal.copy(), "mode": 1, "arm": {"x": np.zeros((2, 1), np.float32)}}


class Fragile(Bet):
    """Returns NaN in the luckiest sixth of episodes."""

    def step(self, action):
        observation, reward, *rest = super().step(action)
        scale = np.nan if self.z > 1 else 1.0
        return observation * scale, reward * scale, *rest


def noisy(name, steps=50, **arguments):
    env = gym.make(name, max_episode_steps=steps, **arguments)
    return rsrl.envs.ActionNoise(rsrl.envs.ObservationNoise(env, 0.02, 0.01), 0.1, 0.15)


class Dares(BatchEnv):
    """One step pays ``-a z``, and fails if ``a z`` passes 1."""

    capacity = 10_000

    def __init__(self):
        self.scenario = {"z": 1}

    def reset(self, scenarios, seeds):
        self.z = scenarios[:, 0]
        return np.ones((len(seeds), 1))

    def step(self, ids, actions):
        self.loss, ended = actions[:, 0] * self.z, np.ones(len(ids), bool)
        return Step(actions, -self.loss, ended, ~ended, self.loss > 1, ~ended)

    def margin(self):
        return 1 - self.loss


class Dare(Bet):
    def make_batch(self, threads):
        return Dares()


class Parts(Bet):
    """Pays ``0.8 wind[0] + 0.6 load``, and fails if ``|tilt| > 2``. The sensor does nothing."""

    def __init__(self):
        self.scenario = {"load": 1, "sensor": 30, "wind": 2, "tilt": 1}

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.parts = rsrl.envs.draw_scenario(self.scenario, options, self.np_random)
        return np.ones(1, np.float32), {}

    def step(self, action):
        z = self.parts
        info = {"failure": abs(z["tilt"][0]) > 2}
        return np.ones(1, np.float32), 0.8 * z["wind"][0] + 0.6 * z["load"][0], True, False, info


class Drift(gym.Env):
    """An autoregression that fails past a limit. It has white noise only, and no scenario."""

    observation_space = Box(-np.inf, np.inf, (1,), float)
    action_space = Box(-1, 1, (1,))
    STEPS, PULL = 25, 0.8

    def __init__(self, limit=7):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.t = 0
        return np.zeros(1), {}

    def step(self, action):
        self.x = self.PULL * self.x + float(action[0]) + self.noise()
        self.t += 1
        return np.array([self.x]), 1.0, abs(self.x) > self.limit, self.t == self.STEPS, {}

    def noise(self):
        return self.np_random.standard_normal()

    def failure_rate(self):
        """With no action, by the chain's transition matrix on a fine grid."""
        edges = np.linspace(-self.limit, self.limit, 402)
        middles = (edges[1:] + edges[:-1]) / 2
        matrix = np.diff(ndtr(edges - self.PULL * middles[:, None]), axis=1)
        return 1 - np.linalg.matrix_power(matrix, self.STEPS)[200].sum()


still = rsrl.PolicyAdapter(np.zeros_like, batched=True)


class Ledge(gym.Env):
    """Speed pays 1 more than standing. The last step fails if it is over ``0.6 + SPREAD z``.

    ``z`` is one of four normals. Failing costs ``fine``, and ``doom`` fails whatever is done.
    """

    SEEN, SPREAD = np.zeros(1, np.float32), 0.2
    observation_space, action_space = Box(-1, 1, (1,)), Box(-1, 1, (1,))

    def __init__(self, length=1, fine=0.0, doom=0.0, spread=SPREAD):
        self.length, self.fine, self.doom, self.spread = length, fine, -ndtri(doom), spread

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.z = 0, self.np_random.standard_normal(4)
        return self.SEEN, {}

    def step(self, action):
        self.t += 1
        speed, last = float(action[0]), self.t == self.length
        failed = last and (speed > 0.6 + self.spread * self.z[2] or self.z[0] > self.doom)
        reward = (1 + speed) / self.length - self.fine * failed
        return self.SEEN, reward, bool(failed), last and not failed, {"failure": bool(failed)}
