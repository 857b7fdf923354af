"""Closed-loop days per second against stock simglucose, on an idle machine. Needs its extra.

rsrl runs its PID through `evaluate`, with the drawing of scenarios and all statistics included.
simglucose runs its own PID controller, with nothing rendered or saved.

    python benchmarks/glucose_speed.py
"""

import time
from datetime import datetime

import numpy as np
from simglucose.actuator.pump import InsulinPump
from simglucose.controller.pid_ctrller import PIDController
from simglucose.patient.t1dpatient import T1DPatient
from simglucose.sensor.cgm import CGMSensor
from simglucose.simulation.env import T1DSimEnv
from simglucose.simulation.scenario import CustomScenario

import rsrl
from rsrl.envs.glucose.schedule import STANDARD_MEALS

DAYS = 100_000


def simglucose_days_per_second() -> float:
    meals = CustomScenario(
        datetime(2026, 1, 1, 6), [(t / 60, grams) for t, grams in STANDARD_MEALS]
    )
    sensor, pump = CGMSensor.withName("GuardianRT", seed=0), InsulinPump.withName("Insulet")
    env = T1DSimEnv(T1DPatient.withName("adult#001"), sensor, pump, meals)  # five-minute steps
    controller = PIDController(P=3e-4, I=1e-7, D=0, target=110)
    start = time.perf_counter()
    observation, reward, done, info = env.reset()
    for _ in range(288):
        action = controller.policy(observation, reward, done, **info)
        observation, reward, done, info = env.step(action)
    return 1 / (time.perf_counter() - start)


def own_days_per_second(days: int) -> float:
    agent, start = rsrl.CVaRSPSA("rsrl/Glucose-v0", policy="pid"), time.perf_counter()
    result = rsrl.evaluate(agent, "rsrl/Glucose-v0", 0.01, days, 0, importance_sampling=False)
    return result.steps / 288 / (time.perf_counter() - start)


own_days_per_second(2000)  # compiles the kernel, or loads it
pairs = np.array([(own_days_per_second(DAYS), simglucose_days_per_second()) for _ in range(7)])
for own, peer in pairs:
    print(f"rsrl {own:,.0f} days/s, simglucose {1 / peer:.1f} s a day: {own / peer:,.0f} times")
print(f"median: {np.median(pairs[:, 0] / pairs[:, 1]):,.0f} times")
