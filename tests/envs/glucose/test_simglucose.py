"""Against simglucose itself."""

from datetime import datetime, timedelta
from itertools import islice
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from rsrl.envs.glucose import observation as obs
from rsrl.envs.glucose.env import GlucoseEnv
from rsrl.envs.glucose.patients import PATIENTS, load_patient
from rsrl.envs.glucose.sensor import sensor_error
from rsrl.envs.glucose.simglucose import SimglucoseEnv

pytest.importorskip("simglucose")

import pandas as pd
from simglucose.actuator.pump import InsulinPump
from simglucose.controller.basal_bolus_ctrller import CONTROL_QUEST
from simglucose.patient.t1dpatient import T1DPatient
from simglucose.sensor.cgm import CGMSensor
from simglucose.sensor.noise_gen import CGMNoise
from simglucose.simulation.env import T1DSimEnv
from simglucose.simulation.scenario import CustomScenario

SENSOR = CGMSensor.withName("GuardianRT")._params


def replay(env, day, play, seed=0):
    rates = iter(day.observations[1:, [obs.LAST_INSULIN]])
    return play(env, lambda _: next(rates), seed)


def test_gymnasium_accepts_the_adapter():
    check_env(gym.make("rsrl/Simglucose-v0").unwrapped)


def test_the_patients_are_simglucoses():
    quest = pd.read_csv(CONTROL_QUEST, index_col="Name")
    assert tuple(quest.index) == PATIENTS
    for name in PATIENTS:
        patient, row = load_patient(name), T1DPatient.withName(name)._params
        assert patient.physiology == pytest.approx([row[k] for k in patient.physiology._fields])
        assert patient.carb_ratio == quest.CR[name]
        assert patient.correction_factor == pytest.approx(quest.CF[name])


def test_a_morning_matches_simglucose_without_the_adapter(play, basal_bolus):
    meals = [(17, 62), (140, 23)]
    env = GlucoseEnv("adolescent#001", meals=meals, variability=0)
    day = play(env, basal_bolus(env.patient))
    sensor = CGMSensor.withName("GuardianRT")
    sensor._noise_generator = iter(np.zeros(289))
    scenario = CustomScenario(
        datetime(2020, 1, 1, 6), [(timedelta(minutes=t), g) for t, g in meals]
    )
    patient, pump = T1DPatient.withName("adolescent#001"), InsulinPump.withName("Insulet")
    stock = T1DSimEnv(patient, sensor, pump, scenario)
    for t in range(72):
        rate = basal_bolus(env.patient)(day.observations[t])[0]
        step = stock.step(SimpleNamespace(basal=rate, bolus=0))
        measured = (day.bg[t], day.observations[t + 1, obs.CGM], -day.rewards[t])
        expected = (step.info["bg"], step.observation.CGM, step.info["risk"])
        assert measured == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("name", PATIENTS)
def test_every_patient_through_a_large_meal_and_then_an_overdose(name, play):
    env = GlucoseEnv(name, meals=[(20, 150)])
    rates = iter([0.0] * 48 + [env.patient.max_insulin] * 240)
    fast = play(env, lambda _: [next(rates)])
    real = replay(SimglucoseEnv(name, meals=[(20, 150)]), fast, play)
    assert real.terminated[-1]
    np.testing.assert_allclose(fast.bg, real.bg, atol=0.5)


@pytest.mark.parametrize(("name", "days"), [("child#008", 1), ("adult#001", 2)])
def test_one_seed_gives_the_same_episode_in_closed_loop(name, days, play, basal_bolus):
    dose = basal_bolus(load_patient(name))
    fast, real = (
        play(make(name, days), lambda seen: dose(seen) * (seen[obs.CGM] / 140) ** 0.2, seed=2700)
        for make in (GlucoseEnv, SimglucoseEnv)
    )
    assert real.truncated[-1]
    assert name == "adult#001" or real.bg.min() < 54 < 300 < real.bg.max()
    np.testing.assert_allclose(fast.bg, real.bg, atol=0.5)
    np.testing.assert_allclose(fast.observations, real.observations, atol=0.5)
    assert fast.rewards.sum() == pytest.approx(real.rewards.sum(), rel=1e-3)
    assert fast.metrics == pytest.approx(real.metrics, abs=1.01 / 288)


def test_the_same_draws_give_simglucoses_sensor_error():
    draws = np.random.RandomState(7).randn(101)  # as it draws them
    expected = list(islice(CGMNoise(SENSOR, seed=7), 300))  # it skips the value at time 0
    np.testing.assert_allclose(sensor_error(draws)[1:], expected, atol=1e-9)


def test_sensor_error_has_simglucoses_distribution_and_autocorrelation():
    days, parameters = 1000, dict(SENSOR)
    real = np.array([list(islice(CGMNoise(parameters, seed=s), 288)) for s in range(days)])
    ours = sensor_error(np.random.default_rng(0).standard_normal((97, days)))[1:].T
    for t in (0, 100, 149, 286):  # at a knot and between, in the first spline and the last
        assert stats.ks_2samp(real[:, t], ours[:, t]).pvalue > 1e-3

    def moments(error):  # a value for each day, and days are independent
        lagged = [error[:, lag:] * error[:, : 288 - lag] for lag in (0, 1, 3, 6, 12, 24)]
        return np.array([x.mean(axis=1) for x in (error, error**3, *lagged)])

    assert (stats.ttest_ind(moments(real), moments(ours), axis=1).pvalue > 1e-3).all()
