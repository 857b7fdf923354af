"""Compare rsrl/Glucose-v0 with simglucose: every patient, the same meals and insulin.

    python benchmarks/glucose_parity.py [--out FILE]

Needs rsrl[simglucose]. Each finished day is added to FILE, and a second run goes on from there;
delete the file to start afresh. Exits with 1 if any day differs by more than 0.5 mg/dL.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from rsrl.envs.glucose import observation as obs
from rsrl.envs.glucose.env import GlucoseEnv
from rsrl.envs.glucose.patients import PATIENTS
from rsrl.envs.glucose.sensor import sensor_error
from rsrl.envs.glucose.simglucose import SimglucoseEnv

TOLERANCE = 0.5
# A kind of day: factors on basal-bolus dosing, tried in turn until the trace is of that kind.
DAYS = {
    "standard": ([1.0], lambda bg: True),
    "below 54": (np.geomspace(0.3, 10, 200), lambda bg: bg.min() < 50 and len(bg) == 288),
    "above 300": (np.linspace(1, 0, 101), lambda bg: bg.max() > 310 and len(bg) == 288),
    "overdose": ([1e4], lambda bg: bg[-1] < 10),  # the pump's highest rate, until death
}


def fast_day(name, seed, factor):
    """Insulin rates, and a row of (bg, CGM) for each step."""
    env = GlucoseEnv(name)
    patient, rates, trace, done = env.patient, [], [], False
    observation, _ = env.reset(seed=seed)
    while not done:
        rates.append(factor * (patient.basal + observation[obs.CARBS] / patient.carb_ratio / 5))
        observation, _, terminated, truncated, info = env.step(rates[-1:])
        trace.append((info["bg"], observation[obs.CGM]))
        done = terminated or truncated
    return rates, np.array(trace)


def compare(name, kind):
    factors, is_of_kind = DAYS[kind]
    first_seed = 100 * PATIENTS.index(name)
    days = (
        (s, *fast_day(name, s, f)) for s in range(first_seed, first_seed + 100) for f in factors
    )
    seed, rates, fast = next(day for day in days if is_of_kind(day[2][:, 0]))
    env = SimglucoseEnv(name)
    env.reset(seed=seed)
    steps = [env.step([rate]) for rate in rates]  # raises if simglucose ends sooner
    real = np.array([(info["bg"], observation[obs.CGM]) for observation, *_, info in steps])
    if not any(steps[-1][2:4]):
        sys.exit(f"{name}, {kind}: the episode ended in rsrl and went on in simglucose")
    bg, cgm = np.abs(fast - real).max(axis=0)
    low, high = real[:, 0].min(), real[:, 0].max()
    return {"patient": name, "day": kind, "bg": bg, "cgm": cgm, "low": low, "high": high}


def print_sensor_errors(days=5000):
    """Independent samples of the two generators."""
    from simglucose.sensor.cgm import CGMSensor
    from simglucose.sensor.noise_gen import CGMNoise

    sensor = dict(CGMSensor.withName("GuardianRT")._params)
    errors = {
        "simglucose": np.array([list(CGMNoise(sensor, n=288, seed=s)) for s in range(days)]).T,
        "rsrl": sensor_error(np.random.default_rng(0).standard_normal((97, days)))[1:],
    }
    print("\n| Sensor error | Mean | SD | 1% | 99% | Autocorrelation: 5 min | 15 | 30 | 60 |")
    print("| --- " * 9 + "|")
    for name, e in errors.items():
        cells = [f"{x:.2f}" for x in (e.mean(), e.std(), *np.quantile(e, [0.01, 0.99]))]
        cells += [f"{np.corrcoef(e[k:].flat, e[:-k].flat)[0, 1]:.3f}" for k in (1, 3, 6, 12)]
        print(f"| {name} | {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/glucose_parity.jsonl"))
    out = parser.parse_args().out
    out.parent.mkdir(parents=True, exist_ok=True)
    rows = [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else []
    done = {(row["patient"], row["day"]) for row in rows}
    for name in PATIENTS:
        for kind in DAYS:
            if (name, kind) not in done:
                rows.append(compare(name, kind))
                with out.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
        print(name, file=sys.stderr)

    print("| Day | Patients | Glucose range | Largest difference: bg | CGM | In |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind in DAYS:
        days = [row for row in rows if row["day"] == kind]
        worst = max(days, key=lambda row: row["bg"])
        low, high = min(row["low"] for row in days), max(row["high"] for row in days)
        print(
            f"| {kind} | {len(days)} | {low:.0f} to {high:.0f} | {worst['bg']:.3f} "
            f"| {max(row['cgm'] for row in days):.3f} | {worst['patient']} |"
        )
    print_sensor_errors()
    return int(not all(row["bg"] <= TOLERANCE and row["cgm"] <= TOLERANCE for row in rows))


if __name__ == "__main__":
    sys.exit(main())
