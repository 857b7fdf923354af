"""A ranking finds the best of several policies cheaply, and names no winner among equals."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

from rsrl.audit.ranking import rank


class Doors(gym.Env):
    """Each policy fails by a draw of its own, so that sharing episodes gives it no help."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.z = self.np_random.normal(size=8)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        slack = action[1] - self.z[int(action[0])]
        return np.zeros(1, np.float32), slack, True, False, {"failure": bool(slack < 0)}


def door(place, rate, seen):
    return np.array([place, norm.isf(rate)])


def ranked(rates, episodes, seed, **options):
    actions = [door(i, rate, None) for i, rate in enumerate(rates)]
    policies = [partial(lambda action, seen: action, action) for action in actions]
    return rank(policies, Doors, 0.1, episodes, seed, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_is_found_in_half_the_steps_and_losers_leave_early(seed):
    rates = [0.3, 0.12, 0.06, 0.02, 0.09, 0.2, 0.06, 0.5]
    result = ranked(rates, 2000, seed)
    assert [x.place for x in result.contenders] == [3]
    assert sum(x.steps for x in result.standings) <= 8 * 2000 / 2
    assert result.standings[-1].episodes < 2000 / 16


def test_equals_have_no_winner_and_all_usually_stay():
    sizes = [len(ranked([0.1] * 8, 300, seed).contenders) for seed in range(8)]
    assert min(sizes) > 1
    assert np.median(sizes) == 8


def test_rare_failures_are_ranked_by_a_search():
    rates = [1e-4, 1e-6, 1e-5]
    result = ranked(rates, 4000, 0)
    assert [x.place for x in result.standings] == [1, 2, 0]
    assert len(result.contenders) == 1
    for x in result.standings:
        assert x.failure_rate.interval[0] / 1.2 < rates[x.place] < 1.2 * x.failure_rate.interval[1]
    assert sum(x.steps for x in result.standings) <= 2 * 4000


def test_without_failures_the_tail_decides():
    result = ranked([0.1, 0.01, 0.3], 1000, 0, failure="never")
    assert (result.by, [x.place for x in result.contenders]) == ("cvar", [1])


def test_a_time_limit_ends_it():
    assert ranked([0.1] * 3, 10**7, 0, seconds=0.3).stopped == "seconds"
