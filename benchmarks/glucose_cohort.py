"""All 30 patients: basal-bolus, and the PID trained on the mean and on the worst 0.1% of days.

Prints the table of docs/glucose.md. Resumable.

    python benchmarks/glucose_cohort.py
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from memo import remembered, trained

from rsrl.envs.glucose.patients import PATIENTS
from rsrl.studies.glucose import TARGETS

FOLDER = Path("runs/glucose-cohort")
ARMS = {
    "basal-bolus": {"policy": "basal-bolus", "steps": 0},
    "mean": {"rho": 1, "eval_rho": 0.001},
    "tail": {},
}
TIMES = ("time_in_range", "time_below_70", "time_below_54")


def train(patient: str, arm: str) -> dict:
    run = trained(FOLDER / f"{patient}-{arm}", "glucose", patient=patient, **ARMS[arm])
    return run.summary(run.evaluate())


def study(patient: str) -> dict[str, dict]:
    return {arm: remembered(FOLDER, train, patient=patient, arm=arm) for arm in ARMS}


def cvar_cell(result: dict) -> str:
    low, high = result["cvar_interval"]
    mark = "†" if result["warnings"] else ""
    return f"{result['cvar_risk_index']:.1f} ± {(high - low) / 2 / 288:.1f}{mark}"


if __name__ == "__main__":
    print(
        "| Patient | Basal-bolus | Mean-trained | Tail-trained | In range, % | <70, % | <54, % | |"
    )
    print("|" + " --- |" * 8)
    beats = passes = 0
    with ProcessPoolExecutor() as pool:
        for patient, results in zip(PATIENTS, pool.map(study, PATIENTS), strict=True):
            tail = results["tail"]
            misses = [
                TARGETS[key].label.lower() for key in TIMES if not TARGETS[key].met(tail[key])
            ]
            best = all(tail["cvar"] > results[arm]["cvar"] for arm in ("basal-bolus", "mean"))
            misses += [] if best else ["CVaR"]
            beats, passes = beats + best, passes + (not misses)
            times = [
                " / ".join(f"{100 * result[key]:.{digits}f}" for result in results.values())
                for key, digits in zip(TIMES, (1, 1, 2), strict=True)
            ]
            note = "misses " + ", ".join(misses) if misses else ""
            cells = [patient, *map(cvar_cell, results.values()), *times, note]
            print("| " + " | ".join(cells) + " |", flush=True)
    print(f"\n{beats} of 30 beat both baselines on CVaR, and {passes} also meet the three targets.")
