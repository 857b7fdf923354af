"""The kernel against SciPy's solver, on the model's equations in their published form."""

import math

import numpy as np
import pytest
from scipy.integrate import odeint

from rsrl.envs.glucose import observation as obs
from rsrl.envs.glucose.env import GlucoseEnv
from rsrl.envs.glucose.patients import PATIENTS


def equations(y, t, p, eating, dose, rate, sensitivity):
    q1, q2, gut, gp, gt, gs, s1, s2, ip, il, x, i1, xl = y
    k_empty = p.kmax
    if dose:
        alpha, beta = 2.5 / (dose * (1 - p.b)), 2.5 / (dose * p.d)
        steps = math.tanh(alpha * (q1 + q2 - p.b * dose)) - math.tanh(beta * (q1 + q2 - p.d * dose))
        k_empty = p.kmin + (p.kmax - p.kmin) * (steps + 2) / 2
    egp = max(p.kp1 - p.kp2 * gp - p.kp3 * (p.Ib + sensitivity * (xl - p.Ib)), 0)
    ra, renal = p.f * p.kabs * gut / p.BW, p.ke1 * max(gp - p.ke2, 0)
    uptake = (p.Vm0 + sensitivity * p.Vmx * x) * gt / (p.Km0 + gt)
    return [
        eating - p.kmax * q1,
        p.kmax * q1 - k_empty * q2,
        k_empty * q2 - p.kabs * gut,
        (egp + ra - p.Fsnc - renal - p.k1 * gp + p.k2 * gt) * (gp >= 0),
        p.k1 * gp - p.k2 * gt - uptake,
        p.ksc * (gp - gs),
        6000 * rate / p.BW - (p.kd + p.ka1) * s1,
        p.kd * s1 - p.ka2 * s2,
        p.m1 * il - (p.m2 + p.m4) * ip + p.ka1 * s1 + p.ka2 * s2,
        p.m2 * ip - (p.m1 + p.m30) * il,
        p.p2u * (ip / p.Vi - p.Ib - x),
        p.ki * (ip / p.Vi - i1),
        p.ki * (i1 - xl),
    ]


def solve(p, meals, rates, sensitivity):
    y = [0, 0, 0, p.Gpb, p.Gtb, p.Gpb, p.isc1ss, p.isc2ss, p.Ipb, p.Ilb, 0, p.Ib, p.Ib]
    plate = bite = dose = 0.0
    glucose = []
    for minute, rate in enumerate(np.repeat(rates, 5)):
        plate += sum(1000 * grams for time, grams in meals if time == minute)
        if plate and not bite:
            dose = y[0] + y[1]
        bite = min(plate, 5000)
        plate, dose = plate - bite, dose + bite
        y = odeint(equations, y, [0, 1], (p, bite, dose, rate, sensitivity), rtol=1e-9)[1]
        glucose.append(y[5] / p.Vg)
    return np.reshape(glucose, (-1, 5)).mean(axis=1)


@pytest.mark.parametrize(
    ("name", "bolus", "z"),
    [("adult#001", 1.0, 2.0), ("adolescent#002", 0.0, -1.0), ("child#008", 0.5, 0.0)],
)
def test_a_day_follows_the_equations(name, bolus, z, play, basal_bolus):
    meals = [(723, 42), (0, 12), (362, 61), (366, 9), (723, 8), (1439, 30)]  # some overlap
    env = GlucoseEnv(name, meals=meals)
    calm = {"meal_time": np.zeros(6), "meal_size": np.zeros(6), "sensitivity": z}
    day = play(env, basal_bolus(env.patient, bolus), **calm)
    rates = day.observations[1:, obs.LAST_INSULIN]
    expected = solve(env.patient.physiology, meals, rates, math.exp(0.2 * z))
    assert np.ptp(expected) > 50
    np.testing.assert_allclose(day.bg, expected, atol=0.05)


@pytest.mark.parametrize("name", ["adolescent#008", "adult#009", "child#007"])
def test_an_overdose_stays_accurate_though_the_equations_turn_stiff(name, play):
    env = GlucoseEnv(name, meals=[])
    day = play(env, lambda _: env.action_space.high, sensitivity=4.0)
    rates = day.observations[1:, obs.LAST_INSULIN]
    assert day.terminated[-1]
    expected = solve(env.patient.physiology, [], rates, math.exp(0.8))
    np.testing.assert_allclose(day.bg, expected, atol=0.25)


@pytest.mark.parametrize("name", PATIENTS)
def test_basal_holds_fasting_glucose_at_any_sensitivity(name, play):
    env = GlucoseEnv(name, meals=[])
    start = env.reset()[1]["bg"]
    day = play(env, lambda _: [env.patient.basal], sensitivity=2.0)
    np.testing.assert_allclose(day.bg, start, atol=1)  # the pump rounds the rate, by up to 0.09%
