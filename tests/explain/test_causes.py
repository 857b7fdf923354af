import json
import random
from dataclasses import asdict
from functools import partial

import gymnasium as gym
import numpy as np
import planted
import pytest
from planted import PLANTED, STEPS, Planted, RareFault, TwoCauses, idle

import rsrl
from rsrl.envs import ActionDelay, ActionNoise, ObservationNoise, ParameterNoise


def counted(env, episodes, policy=idle, seed=0, **options):
    return rsrl.evaluate(policy, env, 1, episodes, seed, importance_sampling=False, **options)


def variables(cause):
    return [source.partition(" (")[0] for source in cause.sources]


@pytest.mark.parametrize("kind", PLANTED)
def test_a_monte_carlo_audit_finds_planted_causes_within_a_fifth_of_its_steps(kind):
    result = counted(partial(kind, 0.1), 700)
    assert planted.first_is_right(kind, result.causes)
    assert not planted.names_harmless(kind, result.causes)
    for cause, truth in zip(result.causes, kind.shares.values(), strict=True):
        low, high = cause.share_interval  # 1.5 times its reach is three standard errors
        assert abs(cause.share - truth) <= 1.5 * max(high - cause.share, cause.share - low)
        assert cause.rate == pytest.approx(cause.share * result.failure_rate)
    assert result.calls == 700
    assert result.steps <= 1.2 * 700 * STEPS + STEPS


def test_a_search_s_failures_are_weighted_and_its_budget_pays_for_the_experiments():
    make = partial(TwoCauses, 1e-4)
    result = rsrl.evaluate(idle, make, 1, 2000, seed=0)
    load, gust = result.causes
    assert (variables(load), variables(gust)) == (["load"], ["gust"])
    assert load.share == pytest.approx(0.65, abs=0.2)
    assert 1900 < result.calls <= 2000
    assert result.steps <= 2000 * STEPS
    assert (load.point_of_no_return, gust.point_of_no_return) == (20, 0)
    for episode in load.episodes:
        record = rsrl.Episode(**json.loads(json.dumps(asdict(episode))))
        again = rsrl.replay(idle, make, record)
        assert (again.failed, again.steps) == (True, 20)


def test_a_fault_is_named_by_what_it_sets_and_is_past_saving_once_it_strikes():
    result = counted(partial(RareFault, 0.06), 250)
    (cause,) = result.causes
    assert 10 <= result.endings["failed"] <= 20
    assert variables(cause) == ["the trigger of stuck"]
    assert cause.point_of_no_return == 4
    assert "occurs about 4 steps before the failure" in cause.sentence
    assert cause.sentence in str(result)


def test_where_most_episodes_fail_a_new_failure_is_not_taken_for_the_old_one():
    (cause,) = counted(partial(planted.LoudAndHarmless, 1.2), 600).causes
    assert (variables(cause), cause.share > 0.85) == (["slip"], True)


def test_workers_find_the_same_causes():
    alone, shared = (counted(partial(TwoCauses, 0.2), 200, workers=n) for n in (1, 2))
    assert alone.causes == shared.causes != ()


class Chaos(Planted):
    """Any change to any draw gives another episode altogether."""

    def __init__(self):
        pass

    def start(self):
        self.gauge = self.np_random.random()

    def fails(self):
        stir = self.np_random.random()
        self.gauge = (997 * (self.gauge + self.x) + stir) % 1
        return self.gauge > 0.997


def test_where_every_source_is_needed_none_is_named_and_the_last_steps_are_told():
    (cause,) = counted(Chaos, 600).causes
    assert (cause.sources, cause.share) == ((), 1)
    assert cause.sentence.startswith("No one source stands out in the failures. Most come between")
    assert "One step before, " in cause.sentence


class Line(gym.Env):
    """It fails at its fifth step if its action has not arrived, or is off by too much."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-9, 9, (1,), np.float64)
    mass = 2.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.x = 0, 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.t, self.x = self.t + 1, self.x + action[0] / self.mass
        failed = self.t == 5 and self.x < 2.1
        return np.array([self.x]), self.x, False, self.t == 5, {"failure": failed}


def push(observation):
    return np.ones(1)


def test_a_wrapper_s_part_has_its_unit_and_the_rate_at_each_value():
    def make():
        env = ObservationNoise(ParameterNoise(Line(), {"mass": 0.05}), 1.0)
        return ActionDelay(env, (0, 1))

    result = counted(make, 400, push)
    assert result.causes[0].sources[0] == "action_delay"
    prompt, late = result.causes[0].factor.levels
    assert (prompt.words, late.words) == ("0 steps", "1 step")
    # A late action leaves 4 / mass, which is under 2.1 unless log(mass / 2) < -0.976 * 0.05.
    assert late.rate == pytest.approx(0.835, abs=3 * 0.026)
    assert prompt.rate < 0.01
    assert "% when action_delay is 1 step, and under " in result.causes[0].sentence
    assert {factor.source for factor in result.explanation.factors} == {"action_delay", "mass"}


def test_a_wrapper_s_white_noise_is_held_while_another_s_is_redrawn():
    def make():
        return ActionNoise(ObservationNoise(Line(), 1.0, bias=0.1), 0.25)

    (cause,) = counted(make, 500, push).causes
    assert cause.sources == ("action noise",)
    assert "the noise on action 0 averages -0." in cause.sentence


class Outside(Line):
    def __init__(self, source):
        self.source = source

    def reset(self, *, seed=None, options=None):
        self.own = random.Random(seed)
        return super().reset(seed=seed)

    def step(self, action):
        wobble = self.np_random.normal()
        *rest, _ = super().step(action + wobble)
        draws = self.own if self.source == "own" else random
        return *rest, {"failure": draws.random() < 0.03}


def test_the_global_generators_are_one_source():
    (cause,) = counted(partial(Outside, "global"), 300).causes
    assert cause.sources == ("the global generators of NumPy, Python or torch",)


def test_a_generator_of_the_environment_s_own_blames_nothing_else():
    (cause,) = counted(partial(Outside, "own"), 300).causes
    assert cause.sources == ()


class Road(Line):
    observation_space = gym.spaces.Dict(outdoor=gym.spaces.Box(-50, 50, (1,), np.float64))
    days = np.random.default_rng(0).uniform(-10, 30, 365)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.surface = self.np_random.choice(["dry", "gravel", "wet"])
        self.day = self.np_random.integers(365)
        return {"outdoor": self.days[[self.day]]}, {}

    def step(self, action):
        *_, over, _ = super().step(action)
        failed = over and self.surface == "wet" and self.days[self.day] < 0
        return {"outdoor": self.days[[self.day]]}, 1.0, False, over, {"failure": failed}


def test_a_text_is_a_value_and_a_row_of_data_is_told_by_what_is_observed_of_it():
    (cause,) = counted(Road, 900).causes
    assert sorted(variables(cause)) == ["day", "surface"]
    assert "when surface is wet" in cause.sentence
    assert "outdoor at the start is typically -" in cause.sentence


def test_an_error_in_an_experiment_costs_no_figure():
    class Fussy(TwoCauses):
        def fails(self):
            if self.np_random_seed in seen and seen[self.np_random_seed] != self.load:
                raise ValueError("another load")
            seen[self.np_random_seed] = self.load
            return super().fails()

    seen = {}
    result = counted(partial(Fussy, 0.2), 200)
    assert result.failure_rate == counted(partial(TwoCauses, 0.2), 200).failure_rate
    assert "one raised ValueError('another load')" in result.notes[0]
    assert [cause.sources for cause in result.causes] == [()]


def test_four_failures_are_too_few(tmp_path):
    result = counted(partial(TwoCauses, 0.9), 4)
    assert (result.causes, result.failure_rate > 0) == ((), True)
    assert "takes at least 5 failures" in result.report(tmp_path / "a.html").read_text("utf-8")
