"""Environments with planted causes of failure, whose shares are known.

Each takes its failure rate. ``shares`` maps the variables that a cause needs to its share of the
failures, largest first, and no failure needs a variable in ``harmless``.
"""

from types import MappingProxyType

import gymnasium as gym
import numpy as np
from scipy.stats import norm

STEPS = 30


def idle(observation):
    return np.zeros(1)


class Planted(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    harmless = ("sway", "heading")

    def __init__(self, rate=0.05):
        self.rates = [rate * share for share in self.shares.values()]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heading = self.np_random.uniform(-3, 3)
        self.t, self.x, self.gauge = 0, self.heading, 0.0
        self.start()
        return np.array([self.x, self.gauge]), {}

    def step(self, action):
        self.t += 1
        sway = self.np_random.normal()
        self.x = 0.8 * self.x + sway
        failed = bool(self.fails())
        info = {"failure": failed}
        return np.array([self.x, self.gauge]), -abs(self.x), failed, self.t == STEPS, info

    def start(self):
        pass


class TwoCauses(Planted):
    shares = MappingProxyType({("load",): 0.65, ("gust",): 0.35})

    def start(self):
        self.load = 50 + 5 * self.np_random.normal()
        self.limits = 50 + 5 * norm.isf(self.rates[0]), 2 * norm.isf(self.rates[1] / STEPS)

    def fails(self):
        gust = self.np_random.normal(0, 2)
        return gust > self.limits[1] or (self.t == 20 and self.load > self.limits[0])


class Pair(Planted):
    """Ice does no harm without a gust, nor a gust without ice."""

    shares = MappingProxyType({("icy", "gust"): 0.7, ("tread",): 0.3})

    def start(self):
        self.icy = self.np_random.random() < 0.15
        self.tread = self.np_random.normal(8, 1)
        self.limits = norm.isf(self.rates[0] / 0.15 / STEPS), 8 - norm.isf(self.rates[1])

    def fails(self):
        gust = self.np_random.normal()
        return (self.icy and gust > self.limits[0]) or (
            self.t == 25 and self.tread < self.limits[1]
        )


class RareFault(Planted):
    """A valve sticks at any step, and the pressure takes five steps to burst the tank."""

    shares = MappingProxyType({("stuck",): 1.0})

    def start(self):
        self.stuck = False

    def fails(self):
        if self.np_random.random() < self.rates[0] / (STEPS - 4):
            self.stuck = True
        self.gauge += self.stuck
        return self.gauge >= 5


class LoudAndHarmless(Planted):
    """The rumble is a thousand times the cause, in what is observed and in the reward."""

    shares = MappingProxyType({("slip",): 1.0})
    harmless = (*Planted.harmless, "rumble")

    def start(self):
        self.limit = 0.01 * norm.isf(self.rates[0] / STEPS)

    def fails(self):
        rumble = self.np_random.normal(0, 10)
        slip = self.np_random.normal(0, 0.01)
        self.x, self.gauge = self.x + rumble, rumble + slip
        return slip > self.limit


class FromData(Planted):
    """Each episode is a day from a table, whose order says nothing of its demand."""

    shares = MappingProxyType({("day",): 0.75, ("surge",): 0.25})
    demands = np.random.default_rng(0).permutation(np.linspace(100, 200, 20_000))

    def start(self):
        day = self.np_random.integers(len(self.demands))
        self.gauge, self.limit = self.demands[day], norm.isf(self.rates[1] / STEPS)

    def fails(self):
        surge = self.np_random.normal()
        return surge > self.limit or (self.t == 15 and self.gauge > 200 - 100 * self.rates[0])


class SlowDrift(Planted):
    """Wear adds up, with no step that is unusual by itself."""

    shares = MappingProxyType({("wear",): 0.7, ("shock",): 0.3})

    def start(self):
        self.limits = 0.1 * STEPS**0.5 * norm.isf(self.rates[0]), norm.isf(self.rates[1] / STEPS)

    def fails(self):
        wear = 0.1 * self.np_random.normal()
        shock = self.np_random.normal()
        self.gauge += wear
        return shock > self.limits[1] or (self.t == STEPS and self.gauge > self.limits[0])


class SharedNoise(Planted):
    """Both causes are sums with one small noise, which some failures of each also need."""

    shares = MappingProxyType({("left",): 0.7, ("right",): 0.3})

    def start(self):
        self.left = self.np_random.normal()
        self.right = self.np_random.normal()
        self.limits = np.hypot(1, 0.2) * norm.isf(self.rates)

    def fails(self):
        ripple = 0.2 * self.np_random.normal()
        return self.t == 10 and (np.array([self.left, self.right]) + ripple > self.limits).any()


PLANTED = TwoCauses, Pair, RareFault, LoudAndHarmless, FromData, SlowDrift, SharedNoise


def names(cause, variable):
    """Whether one of a cause's sources is this variable."""
    return any(source.partition(" (")[0].split()[-1] == variable for source in cause.sources)


def found_shares(kind, causes):
    """For each planted cause, the share that was given to causes which name its variables."""
    return [
        sum(cause.share for cause in causes if all(names(cause, x) for x in needed))
        for needed in kind.shares
    ]


def first_is_right(kind, causes):
    return bool(causes) and all(names(causes[0], x) for x in next(iter(kind.shares)))


def names_harmless(kind, causes):
    return any(names(cause, x) for cause in causes for x in kind.harmless)
