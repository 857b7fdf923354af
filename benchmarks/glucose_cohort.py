"""The study behind docs/results/glucose.md: all 30 patients, the task's default against baselines.

It is resumable; after a change to the task, delete runs/glucose-cohort.

    python benchmarks/glucose_cohort.py [--tune | --ablate | --quick] [PATIENT]...
"""

import argparse
import csv
from dataclasses import asdict
from pathlib import Path

import numpy as np
from memo import pool, remembered

import rsrl
from rsrl.envs.glucose.patients import PATIENTS
from rsrl.studies.glucose import TARGETS

FOLDER, SEED, TUNING_SEED, STEPS_A_DAY = Path("runs/glucose-cohort"), 400, 100, 288
TUNING_PATIENTS, TUNING_DAYS = ("adolescent#002", "adult#001", "child#001"), 15_000
ON_THE_MEAN = {"rho": 1, "directions": 64, "scenarios": 4, "lr": 0.25}
TRIED = {  # the first of each is the one that the study uses
    "basal-bolus": [{"policy": "basal-bolus", "steps": 0}],
    "mean": [ON_THE_MEAN | {"lr": lr} for lr in (0.1, 0.25, 0.5)],
    "mean at raised noise": [ON_THE_MEAN | {"variability": x} for x in (2, 1.5, 3)],
    "tail": [{"mean_weight": x} for x in (0.7, 0.5, 0.9)],
}
TIMES = {"time_in_range": "in range", "time_below_70": "below 70", "time_below_54": "below 54"}


def arm(patient, seed, changes):
    """Train one controller, and test it on the task's own days."""
    own = rsrl.load_task("glucose", {"patient": patient})
    task = rsrl.load_task("glucose", {"patient": patient} | changes)
    agent = rsrl.CVaRSPSA(task.make_env, seed=seed, workers=1, **asdict(task.settings))
    if task.steps:
        agent.learn(task.steps)
    days = TUNING_DAYS if seed == TUNING_SEED else own.eval_episodes
    result = rsrl.evaluate(agent, own.make_env, own.settings.rho, days, seed + 1, workers=1)
    high, low = -np.array(result.cvar_interval) / STEPS_A_DAY
    row = {"cvar": -result.cvar / STEPS_A_DAY, "low": low, "high": high}
    row |= {"warned": bool(result.warnings), "failure_rate": result.failure_rate}
    return row | {key: result.metrics[key] for key in TIMES}


def missed_targets(row):
    return [words for key, words in TIMES.items() if not TARGETS[key].met(row[key])]


def misses(rows):
    better = [name for name, row in rows.items() if row["cvar"] < rows["tail"]["cvar"]]
    return missed_targets(rows["tail"]) + [f"CVaR of {name}" for name in better]


def cells(row):
    cvar = "{cvar:.2f} ({low:.2f} to {high:.2f})".format(**row) + "†" * row["warned"]
    return [cvar, *(f"{100 * row[key]:.2f}" for key in TIMES)]


def report(cohort):
    with (FOLDER / "glucose-cohort.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["Patient", "Controller", "CVaR", *(f"% {x}" for x in TIMES.values())])
        for patient, rows in cohort.items():
            table.writerows([patient, name, *cells(row)] for name, row in rows.items())
    for name in next(iter(cohort.values())):
        rows = [own[name] for own in cohort.values()]
        medians = (f"{key} {np.median([x[key] for x in rows]):.4g}" for key in ("cvar", *TIMES))
        lower = sum(own["tail"]["cvar"] < own[name]["cvar"] for own in cohort.values())
        met = sum(not missed_targets(row) for row in rows)
        print(f"{name}: medians", *medians, f"| meets the targets: {met} | tail's lower: {lower}")
    for patient, rows in cohort.items():
        if misses(rows):
            print(patient, "misses:", ", ".join(misses(rows)))
    print(f"{sum(not misses(rows) for rows in cohort.values())} of {len(cohort)} pass.")


def submit(workers, patient, seed, changes):
    options = {"patient": patient, "seed": seed, "changes": changes}
    return workers.submit(remembered, FOLDER / "rows", arm, **options)


def tune(workers, patients):
    settings = [changes for tried in TRIED.values() for changes in tried]
    jobs = [(p, x, submit(workers, p, TUNING_SEED, x)) for p in patients for x in settings]
    for patient, changes, job in jobs:
        print(patient, changes, *cells(job.result()), sep=" | ")


def ablate(workers, patients):
    """The tail's training with importance sampling and without it, on the same steps."""
    both = TRIED["tail"][0], {"importance_sampling": False}
    jobs = {p: [submit(workers, p, SEED, changes) for changes in both] for p in patients}
    for patient, pair in jobs.items():
        print(patient, *(cells(job.result())[0] for job in pair), sep=" | ")


def study(workers, patients, names):
    jobs = {p: {x: submit(workers, p, SEED, TRIED[x][0]) for x in names} for p in patients}
    report({p: {name: job.result() for name, job in own.items()} for p, own in jobs.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", nargs="*")
    parser.add_argument("--tune", action="store_true", help="try each setting, on another seed")
    parser.add_argument("--ablate", action="store_true", help="turn importance sampling off")
    parser.add_argument("--quick", action="store_true", help="only the tail and raised noise")
    options = parser.parse_args()
    with pool() as workers:
        if options.tune:
            tune(workers, options.patients or TUNING_PATIENTS)
        elif options.ablate:
            ablate(workers, options.patients or list(PATIENTS)[::5])
        else:
            names = list(TRIED)[-2:] if options.quick else list(TRIED)
            study(workers, options.patients or list(PATIENTS), names)
