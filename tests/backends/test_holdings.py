"""A user's function that reads the instance, or keeps a state, sees each episode's own steps."""

import functools
import math
import random
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from toys import Drift, still

import rsrl
from rsrl.draws.tape import TAPED, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import LEVELS, Splitter

CART = "InvertedPendulum-v4"
LIMITS = {"angle": 0.2}
WEIGHTS = np.arange(8.0).reshape(2, 4)
INSTANCE = gym.make(CART, max_episode_steps=10)
calls = 0
warm = False


def run(env, failure, policy=None, count=24, workers=1):
    simulator = Simulator(env, workers, failure)
    try:
        bound = bind(policy or rsrl.CVaRSPSA(env.spec.id, seed=0), simulator, True)
        z = np.random.default_rng(0).standard_normal((count, simulator.dim))
        done = bound.run(simulator, Tapes.of(z, np.arange(count)))
        return done, simulator.backend(bound.policy)
    finally:
        simulator.close()


@dataclass
class Tilt:
    limit: float

    def __call__(self, observation, terminated, info):
        return self.angle(observation) > self.limit

    def angle(self, observation):
        return abs(observation[1])


class Limits(NamedTuple):
    low: float
    high: float


def tilted(observation, terminated, info, limit=0.1):
    total = 0.0
    for x in observation:
        total += math.fabs(x)
    return total > limit


def over(value):
    return lambda observation, *_: observation[0] > value[0]


def plain_functions():
    limits, config = Limits(0, 1), SimpleNamespace(limit=2)
    return [
        tilted,
        Tilt(0.1),
        Tilt(0.1).__call__,
        functools.partial(tilted, limit=0.3),
        over(WEIGHTS[0]),
        over(INSTANCE.unwrapped.data.qpos.copy()),
        lambda o, t, i: abs(o[2]) > LIMITS["angle"] or i.get("x", 0) > config.limit,
        lambda o, t, i: np.linalg.norm(WEIGHTS @ o) - np.abs(o).max() > limits.high,
        lambda o, t, i: any(x > 1 for x in np.clip(o, -2, 2).astype(np.float32)),
    ]


@pytest.mark.parametrize("failure", plain_functions())
def test_a_function_of_its_arguments_runs_on_the_fast_back_end(failure):
    backend = run(INSTANCE, failure, count=2)[1]
    assert backend == ("batched", "the failure function is called at each step")


def readers():
    core = INSTANCE.unwrapped
    data, body, rng = core.data, core.data.body("pole"), np.random.default_rng(0)
    holder = [SimpleNamespace(env=INSTANCE)]

    def rarely(observation, *_):
        return observation[0] > 99 and any(INSTANCE.unwrapped.data.qvel[i] for i in (0, 1))

    return [
        rarely,
        lambda *arguments: rarely(*arguments),
        lambda *_: core.data.time > 9,
        lambda *_: data.time > 9,
        lambda *_: body.xpos[0] > 9,
        lambda *_: holder[0].env.unwrapped.data.time > 9,
        lambda *_: globals()["INSTANCE"].unwrapped.data.time > 9,
        over(data.qpos),
        over(data.qpos[1:]),
        lambda *_: rng.random() > 1,
        lambda *_: random.gauss(0, 1) > 9,
    ]


@pytest.mark.parametrize("failure", readers())
def test_a_function_that_may_read_the_instance_gets_it_though_nothing_fails(failure):
    assert run(INSTANCE, failure, count=2)[1].name == "gymnasium"


def test_a_policy_that_reads_the_instance_gets_it():
    env = gym.make(CART, max_episode_steps=30)
    reads, backend = run(env, None, lambda _: 3 * env.unwrapped.data.qpos[1:])
    sees, _ = run(gym.Wrapper(env), None, lambda seen: 3 * seen[1:2])
    assert backend.name == "gymnasium"
    np.testing.assert_array_equal(reads.returns, sees.returns)


def test_a_policy_that_holds_another_environment_stays_on_the_fast_back_end():
    other = gym.make(CART)
    assert run(INSTANCE, None, lambda _: 0 * other.action_space.high)[1].name == "batched"


def by_peak():
    peak = np.zeros(1)

    def failure(observation, terminated, info, truncated):
        np.maximum(peak, peak + 1, peak)
        failed = peak[0] == 3
        peak[:] *= not (terminated or truncated)
        return failed

    return failure


def by_closure():
    steps = 0

    def failure(observation, terminated, info, truncated):
        nonlocal steps
        now = steps + 1
        steps = 0 if terminated or truncated else now
        return now == 3

    return failure


def by_global():
    def failure(observation, terminated, info, truncated):
        global calls
        now = calls + 1
        calls = 0 if terminated or truncated else now
        return now == 3

    return failure


class ByList:
    def __init__(self):
        self.seen = []

    def __call__(self, observation, terminated, info, truncated):
        self.seen.append(observation)
        failed = len(self.seen) == 3
        if terminated or truncated:
            self.seen.clear()
        return failed


@pytest.mark.filterwarnings("ignore:Passing more than 2 positional")
@pytest.mark.parametrize("name", [CART, "Pendulum-v1"])  # on a fast back end, and on copies
@pytest.mark.parametrize("make", [by_peak, by_closure, by_global, ByList])
def test_a_function_that_keeps_a_state_sees_one_episode_at_a_time(name, make):
    done, backend = run(gym.make(name, max_episode_steps=5), make())
    assert set(done.failed_at) == {3}
    assert "keeps a state" in backend.reason


def test_a_state_that_is_seldom_used_is_noticed_too():
    def twice():
        streak = 0

        def failure(observation, *_):
            nonlocal streak
            streak = streak + 1 if observation[0] > 0.97 else 0
            return streak == 2

        return failure

    env = gym.make("Pendulum-v1", max_episode_steps=6)
    copied, alone = (run(x, twice(), count=60)[0].failed_at for x in (env, gym.Wrapper(env)))
    assert 0 < np.count_nonzero(alone) < 15
    np.testing.assert_array_equal(copied, alone)


class Warming(Drift):
    def step(self, action):
        global warm
        result = super().step(action)
        warm = self.x > 1
        return result


def test_workers_leave_the_episodes_to_an_instance_that_speaks_through_a_global():
    env = Warming()
    alone, helped = (run(env, lambda *_: warm, still, workers=n) for n in (1, 2))
    assert alone[0].failed.any()
    np.testing.assert_array_equal(alone[0].failed_at, helped[0].failed_at)
    assert "keeps a state" in helped[1].reason


@pytest.mark.parametrize("reads", [True, False])
def test_splitting_replays_tapes_for_a_function_that_needs_the_instance(reads):
    env = Drift()
    simulator = Simulator(env, 1, (lambda *_: env.x > 99) if reads else ByList())
    simulator.copies, bound = True, bind(still, simulator, True)
    splitter = Splitter(lambda states, *_: np.zeros(len(states)), np.ones(LEVELS))
    simulator.split(
        *bound[:2], Tapes.of(np.zeros((8, 0)), TAPED + np.arange(8)), bound.rules, splitter
    )
    assert not simulator.copies
