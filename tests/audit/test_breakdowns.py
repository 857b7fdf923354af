"""A simulator that raises, exits, hangs or kills its worker."""

import os
import sys
import time
from concurrent.futures import BrokenExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import rsrl
from rsrl.core import watchdog
from rsrl.episodes.simulator import SEEDS


def audit_of(trouble, workers=1, **options):
    """The error of an audit in which one episode in 300 is in trouble, which it must name."""

    class Brittle(gym.Env):
        observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

        def __init__(self, trouble):
            self.trouble = trouble

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.u = self.np_random.random()
            return np.zeros(1, np.float32), {}

        def step(self, action):
            if troubled := self.u < 1 / 300:
                self.trouble()
            return np.zeros(1, np.float32), float(troubled), self.u > 0.5, True, {}

    def policy(seen):
        return seen

    with pytest.raises((RuntimeError, ArithmeticError)) as caught:
        rsrl.evaluate(policy, partial(Brittle, trouble), 1, 5000, 0, workers=workers, **options)
    error = caught.value
    assert rsrl.replay(policy, Brittle(lambda: None), error.episode).episode_return == 1
    assert str(error.episode.seed) in error.__notes__[0]
    low, high = error.evaluation.failure_interval
    assert (error.evaluation.stopped, low < 0.5 < high) == ("fault", True)
    return error


@pytest.mark.parametrize("searching", [False, True])
def test_an_error_stays_the_user_s_and_names_its_episode(searching):
    error = audit_of(lambda: 1 / 0, importance_sampling=searching)
    assert type(error) is ZeroDivisionError
    assert any("broke down" in text for text in error.evaluation.warnings)


def test_every_episode_before_the_one_that_broke_down_is_kept():
    error = audit_of(lambda: 1 / 0, importance_sampling=False)
    seeds = SEEDS + np.random.default_rng(0).integers(SEEDS, size=5000)  # as the audit draws them
    assert seeds[error.evaluation.calls] == error.episode.seed


def test_an_exit_is_an_error():
    assert "sys.exit()" in str(audit_of(sys.exit))


def test_a_worker_s_death_names_its_episode():
    error = audit_of(partial(os._exit, 0), workers=2, importance_sampling=False)
    assert isinstance(error, BrokenExecutor)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_hang_is_ended(workers, monkeypatch):
    if sys.gettrace() or os.name != "posix":
        pytest.skip("a debugger may pause a call, and only POSIX can wake one")
    monkeypatch.setattr(watchdog, "USUAL", 1.0)
    monkeypatch.setattr(watchdog, "SLOWER", 2)
    assert "hung" in str(audit_of(partial(time.sleep, 1000), workers, importance_sampling=False))


def test_patience_shrinks_at_the_time_limit_and_grows_with_slow_calls():
    dog, beacon = watchdog.Watchdog(), watchdog.new_beacon()
    assert not any(dog.stalled([beacon]) for _ in range(5000))  # it has not begun
    beacon[watchdog.SEED] = 7
    assert all(dog.stalled([beacon]) is None for _ in range(200))
    dog.finished()
    assert dog.patience == watchdog.SLOWER * 200 * watchdog.POLL
    assert watchdog.Watchdog(-1).patience == watchdog.OVERDUE
