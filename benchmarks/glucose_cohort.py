"""All 30 patients: basal-bolus, and the PID trained on the mean and on the worst 0.1% of days.

Prints the tables of docs/results/glucose.md. Resumable.

    python benchmarks/glucose_cohort.py [PATIENT]...
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import rsrl
from rsrl.envs.glucose.patients import PATIENTS
from rsrl.studies.glucose import TARGETS

FOLDER = Path("runs/glucose-cohort")
ARMS = {
    "basal-bolus": {"policy": "basal-bolus", "steps": 0},
    "mean": {"rho": 1, "eval_rho": 0.001},
    "tail": {},
}
TIMES = {"time_in_range": "in range", "time_below_70": "below 70", "time_below_54": "below 54"}
HEAVIER = (0.7, 0.9)  # mean weights to try where the default misses a target


def by_patient(name: str, patients: Iterable[str], **changes: object) -> dict[str, dict]:
    sweep = rsrl.sweep("glucose", {"patient": patients}, 1, out=FOLDER / name, changes=changes)
    if sweep.failed:
        raise SystemExit(f"some runs failed; see {sweep.folder}")
    return {row["patient"]: row for row in sweep.rows}


def study(patients: list[str]) -> dict[str, dict[str, dict]]:
    arms = {arm: by_patient(arm, patients, **changes) for arm, changes in ARMS.items()}
    return {patient: {arm: rows[patient] for arm, rows in arms.items()} for patient in patients}


def second_tries(cohort: dict[str, dict[str, dict]]) -> dict[str, dict[str, dict]]:
    """The first heavier mean weight that passes on validation days, tested on others again."""
    left, passed = [patient for patient in cohort if misses(cohort[patient])], {}
    for weight in HEAVIER:
        if not left:
            break
        rows = by_patient(f"tail-{weight}", left, mean_weight=weight, eval_seed=2)
        for patient, row in rows.items():
            if not misses(cohort[patient] | {"tail": row}):
                test = rsrl.sweep(row["run"], seeds=[3], out=FOLDER / f"{patient}-{weight}")
                passed[f"{patient}, weight {weight}"] = cohort[patient] | {"tail": test.rows[0]}
                left.remove(patient)
    return dict(sorted(passed.items()))


def misses(results: dict[str, dict]) -> list[str]:
    best = all(results["tail"]["cvar"] > results[arm]["cvar"] for arm in ("basal-bolus", "mean"))
    missed = [words for key, words in TIMES.items() if not TARGETS[key].met(results["tail"][key])]
    return missed + ["CVaR"] * (not best)


def cvar_cell(result: dict) -> str:
    low, high = result["cvar_low"], result["cvar_high"]
    mark = "†" if result["warnings"] else ""
    return f"{result['cvar_risk_index']:.1f} ± {(high - low) / 2 / 288:.1f}{mark}"


def print_table(rows: dict[str, dict[str, dict]]) -> None:
    names = "Basal-bolus | Mean-trained | Tail-trained | In range | Below 70 | Below 54 | Misses"
    print(f"| Patient | {names} |\n|" + " --- |" * 8)
    for name, results in rows.items():
        times = [
            " / ".join(f"{100 * result[key]:.{digits}f}" for result in results.values())
            for key, digits in zip(TIMES, (1, 2, 2), strict=True)
        ]
        cells = [name, *map(cvar_cell, results.values()), *times, ", ".join(misses(results))]
        print("| " + " | ".join(cells) + " |")
    print(f"\n{sum(not misses(results) for results in rows.values())} of {len(rows)} pass.\n")


if __name__ == "__main__":
    cohort = study(sys.argv[1:] or list(PATIENTS))
    print_table(cohort)
    print_table(second_tries(cohort))
