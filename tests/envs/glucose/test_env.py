import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import signal

from rsrl.core.checks import InputError
from rsrl.envs.glucose import observation as obs
from rsrl.envs.glucose.base import REWARDS
from rsrl.envs.glucose.env import GlucoseEnv
from rsrl.envs.glucose.patients import PATIENTS
from rsrl.envs.glucose.simglucose import SimglucoseEnv

FEAST = [(0, 900)]


def risk(glucose):
    return 10 * (1.509 * (np.log(glucose) ** 1.084 - 5.381)) ** 2


@pytest.mark.filterwarnings("error", "ignore:.*symmetric and normalized")
def test_gymnasium_accepts_it():
    check_env(gym.make("rsrl/Glucose-v0").unwrapped)


def test_making_it_does_not_load_numba():
    code = "import sys, gymnasium, rsrl.envs; gymnasium.make('rsrl/Glucose-v0')\n"
    subprocess.run([sys.executable, "-c", code + "assert 'numba' not in sys.modules"], check=True)


@pytest.mark.parametrize("days", [1, 3])
def test_it_truncates_after_the_last_day(days, play, basal_bolus):
    env = GlucoseEnv(days=days)
    episode = play(env, basal_bolus(env.patient, 0.7))
    assert list(np.flatnonzero(episode.truncated)) == [288 * days - 1]
    assert not episode.terminated.any()
    with pytest.raises(InputError, match="has ended"):
        env.step([0.0])


def test_a_seed_fixes_the_day_and_no_variability_fixes_all(play, basal_bolus):
    def days(env, *seeds):
        return [play(env, basal_bolus(env.patient), seed).observations for seed in seeds]

    assert np.array_equal(*days(GlucoseEnv(), 1, 1))
    assert not np.array_equal(*days(GlucoseEnv(), 1, 2))
    assert np.array_equal(*days(GlucoseEnv(variability=0), 1, 2))


def test_a_meal_is_announced_whole_before_the_step_it_starts_in(play, basal_bolus):
    meals = [(0, 5), (60, 45), (64, 10), (65, 20)]
    days = []
    for announced in (True, False):
        env = GlucoseEnv(meals=meals, variability=0, announced=announced)
        days.append(play(env, basal_bolus(env.patient, 0)))
    carbs = days[0].observations[:, obs.CARBS]
    assert {k: carbs[k] for k in np.flatnonzero(carbs)} == {0: 5, 12: 55, 13: 20}
    assert not days[1].observations[:, [obs.CARBS, obs.CARBS_ON_BOARD]].any()
    np.testing.assert_array_equal(days[0].bg, days[1].bg)


def test_the_observation_is_computed_from_what_a_pump_sees(play, basal_bolus):
    env = GlucoseEnv()
    controller = basal_bolus(env.patient)
    seen = play(env, lambda o: controller(o) * (o[obs.CGM] > 120)).observations
    cgm, minutes = seen[:, obs.CGM], 5 * np.arange(len(seen) - 1) + 5

    for k in range(1, obs.CGM_READINGS):
        np.testing.assert_array_equal(seen[:, obs.CGM + k], np.r_[[cgm[0]] * k, cgm[:-k]])
    keep = np.exp(-5 / 180)
    average = cgm[0] + signal.lfilter([1 - keep], [1, -keep], cgm - cgm[0])
    np.testing.assert_allclose(seen[:, obs.CGM_AVERAGE], average)
    for column, doses, peak in [
        (obs.INSULIN_ON_BOARD, 5 * (seen[1:, obs.LAST_INSULIN] - env.patient.basal), 65),
        (obs.CARBS_ON_BOARD, seen[:-1, obs.CARBS], 40),
    ]:
        left = (1 + minutes / peak) * np.exp(-minutes / peak)
        expected = np.convolve(doses, left)[: len(doses)]
        np.testing.assert_allclose(seen[1:, column], expected, atol=1e-9)
    assert seen[:, obs.INSULIN_ON_BOARD].min() < 0


def test_the_pump_delivers_no_more_than_its_limit():
    env = GlucoseEnv()
    env.reset()
    assert env.step([1e9])[0][obs.LAST_INSULIN] == env.patient.max_insulin


@pytest.mark.parametrize("seed", range(30))
def test_any_episode_keeps_its_bounds_and_never_gains_by_dying(seed, play):
    rng = np.random.default_rng(seed)
    meals = list(zip(rng.uniform(0, 1439, 6), 10 ** rng.uniform(0, 3, 6), strict=True))
    reward = REWARDS[seed % 3]
    env = GlucoseEnv(PATIENTS[seed], meals=meals, variability=rng.uniform(0, 5), reward=reward)
    scale = env.patient.max_insulin * 10 ** rng.uniform(-4, 0.5)
    day = play(env, lambda _: scale * rng.random(1), seed)
    assert all(seen in env.observation_space for seen in day.observations)
    assert np.isfinite(day.rewards).all()
    dead = (day.bg < 10) | (day.bg > 600)
    np.testing.assert_array_equal(day.terminated, dead)
    np.testing.assert_array_equal(day.failure, dead | (day.bg < 54))
    if dead[-1]:
        assert day.rewards[-1] / (289 - len(day.bg)) <= day.rewards[:-1].min()


def test_the_three_rewards(play):
    def swing(reward):
        controller = lambda seen: [0.01 + 0.14 * (seen[obs.CGM] > 180)]  # noqa: E731
        return play(GlucoseEnv(reward=reward), controller, seed=3)

    day = swing("risk")
    assert day.truncated[-1]
    np.testing.assert_allclose(day.rewards, -risk(day.bg), atol=1e-9)

    zones = swing("zones").rewards
    assert set(zones) == {-2, -1, 1}
    np.testing.assert_array_equal(zones, np.select([day.bg < 70, day.bg > 180], [-2, -1], 1))

    cgm, units = day.observations[:, obs.CGM], 5 * day.observations[1:, obs.LAST_INSULIN]
    rise = np.minimum(np.exp(np.diff(risk(cgm))), risk(600) ** 2)
    outside = np.select([cgm[1:] < 70, cgm[1:] > 180], [-units, units], 0)
    np.testing.assert_allclose(swing("three_part").rewards, -rise - risk(cgm[1:]) ** 2 + outside)


@pytest.mark.parametrize(("rate", "side"), [(1.0, "time_below_54"), (0.0, "time_above_250")])
def test_death_costs_the_rest_of_the_episode(rate, side, play):
    day = play(GlucoseEnv(meals=[] if rate else FEAST, variability=0), lambda _: [rate])
    lived = len(day.bg)
    assert (day.terminated[-1], day.truncated[-1], day.failure[-1]) == (True, False, True)
    assert day.rewards[-1] == pytest.approx(-(289 - lived) * risk(10))
    beyond = (day.bg < 54) | (day.bg > 250)
    assert day.metrics[side] == (beyond.sum() + 288 - lived) / 288
    assert day.metrics["died"] == 1
    assert day.metrics["cv"] == pytest.approx(day.bg.std() / day.bg.mean())


def test_the_metrics_of_a_day(play, basal_bolus):
    env = GlucoseEnv("child#008")
    day = play(env, basal_bolus(env.patient), seed=2700)
    bg = day.bg
    assert bg.min() < 54 < 250 < bg.max()
    assert day.metrics == pytest.approx(
        {
            "time_in_range": np.mean((bg >= 70) & (bg <= 180)),
            "time_below_70": np.mean(bg < 70),
            "time_below_54": np.mean(bg < 54),
            "time_above_180": np.mean(bg > 180),
            "time_above_250": np.mean(bg > 250),
            "cv": bg.std() / bg.mean(),
            "died": 0,
        }
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"patient": "adult#011"}, ", ".join(PATIENTS)),
        ({"days": 0}, "days must be a whole number"),
        ({"days": 1.5}, "got 1.5"),
        ({"meals": [(60, -45)]}, "got -45"),
        ({"meals": [(60, np.nan)]}, "got nan"),
        ({"meals": [(-1, 45)]}, "got -1"),
        ({"meals": [(60, 45), (1440, 45)]}, "at most 1439, got 1440"),
        ({"meals": (60, 45)}, "such as [(60, 45)], got (60, 45)"),
        ({"variability": -1}, "got -1"),
        ({"announced": "no"}, "got 'no'"),
        ({"reward": "zone"}, "did you mean 'zones'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        GlucoseEnv(**arguments)


@pytest.mark.parametrize("action", [-0.5, np.nan, np.inf, [0.1, 0.2], "much"])
def test_bad_insulin_is_named_and_changes_nothing(action):
    env, twin = GlucoseEnv(), GlucoseEnv()
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(InputError, match=re.escape(f"got {action!r}")):
        env.step(action)
    np.testing.assert_array_equal(env.step([0.1])[0], twin.step([0.1])[0])


def test_a_step_needs_a_reset():
    with pytest.raises(InputError, match="call reset"):
        GlucoseEnv().step([0.0])


def test_the_adapter_names_its_extra_and_has_no_fast_twin(monkeypatch):
    monkeypatch.setitem(sys.modules, "simglucose.simulation.env", None)
    with pytest.raises(InputError, match=re.escape("rsrl[simglucose]")):
        SimglucoseEnv()
    assert not hasattr(SimglucoseEnv, "make_batch")
