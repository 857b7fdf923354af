"""Which functions may be called for many episodes in turn."""

import functools
import math
import random
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

from rsrl.backends.reach import self_contained

LIMITS = {"angle": 0.2}
WEIGHTS = np.arange(8.0).reshape(2, 4)
CART = gym.make("CartPole-v1")
calls = 0


@dataclass
class Tilt:
    limit: float

    def __call__(self, observation, terminated, info):
        return self.angle(observation) > self.limit

    def angle(self, observation):
        return abs(observation[2])


class Limits(NamedTuple):
    low: float
    high: float


class Streak(Tilt):
    def angle(self, observation):
        self.last = observation[2]
        return self.last


def tilted(observation, terminated, info, limit=0.1):
    total = 0.0
    for x in observation:
        total += math.fabs(x)
    if total < 0:
        raise ValueError(total)
    return total > limit


def counts(observation, terminated, info):
    global calls
    calls += 1


def remembers():
    last = None

    def rule(observation, terminated, info):
        nonlocal last
        before, last = last, observation
        return before

    return rule


def accumulates(observation, total=np.zeros(4)):  # noqa: B008
    total += observation


def over(value):
    return lambda observation, *_: observation[0] > value[0]


def test_plain_functions_are_self_contained():
    limits, config = Limits(0, 1), SimpleNamespace(limit=2)
    for function in [
        None,
        "never",
        tilted,
        Tilt(0.1),
        Tilt(0.1).angle,
        functools.partial(tilted, limit=0.3),
        over(WEIGHTS[0]),
        lambda o, t, i: abs(o[2]) > LIMITS["angle"] or i.get("x", 0) > config.limit,
        lambda o, i: float(np.linalg.norm(WEIGHTS @ o) - np.abs(o).max() + limits.high),
        lambda o, t, i: any(x > 1 for x in np.clip(o, -2, 2).astype(np.float32)),
    ]:
        assert self_contained(function), function


def test_what_reads_an_environment_or_remembers_is_not():
    seen, rng, core = [], np.random.default_rng(0), CART.unwrapped
    for function in [
        lambda *_: CART.unwrapped.state[0],
        lambda *_: core.state[0],
        lambda *_: globals()["CART"],
        CART.step,
        over([SimpleNamespace(env=CART)]),
        over(np.frombuffer(bytearray(8))),
        Tilt(CART),
        Streak(0.1),
        counts,
        remembers(),
        accumulates,
        seen.append,
        np.vectorize(counts),
        lambda o, *_: seen.append(o),
        lambda o, *_: np.maximum(WEIGHTS, o, out=WEIGHTS),
        lambda *_: rng.random(),
        lambda *_: np.random.rand(),  # noqa: NPY002
        lambda *_: random.gauss(0, 1),
        lambda *args: counts(*args),
    ]:
        assert not self_contained(tilted, function), function


def test_views_of_a_simulation_are_not():
    pytest.importorskip("mujoco")
    data = gym.make("InvertedPendulum-v4").unwrapped.data
    assert self_contained(over(data.qpos.copy()))
    for view in data, data.qpos, data.qpos[1:], data.body("pole"):
        assert not self_contained(over(view))
