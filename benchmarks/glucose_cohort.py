"""All 30 patients: basal-bolus, and the PID trained on the mean and on the worst 0.1% of days.

Prints the tables of docs/glucose.md. Resumable.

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
TIMES = {"time_in_range": "in range", "time_below_70": "below 70", "time_below_54": "below 54"}
HEAVIER = (0.7, 0.9)  # mean weights to try where the default misses a target


def train(patient: str, arm: str) -> dict:
    run = trained(FOLDER / f"{patient}-{arm}", "glucose", patient=patient, **ARMS[arm])
    return run.summary(run.evaluate())


def retrain(patient: str) -> dict | None:
    """The first heavier mean weight that passes on validation days, tested on others again."""
    for weight in HEAVIER:
        folder = FOLDER / f"{patient}-tail-{weight}"
        run = trained(folder, "glucose", patient=patient, mean_weight=weight)
        if not misses(study(patient) | {"tail": run.summary(run.evaluate(seed=2))}):
            return run.summary(run.evaluate(seed=3)) | {"mean_weight": weight}
    return None


def study(patient: str) -> dict[str, dict]:
    return {arm: remembered(FOLDER, train, patient=patient, arm=arm) for arm in ARMS}


def second_try(patient: str) -> dict | None:
    return remembered(FOLDER, retrain, patient=patient) if misses(study(patient)) else None


def misses(results: dict[str, dict]) -> list[str]:
    best = all(results["tail"]["cvar"] > results[arm]["cvar"] for arm in ("basal-bolus", "mean"))
    missed = [words for key, words in TIMES.items() if not TARGETS[key].met(results["tail"][key])]
    return missed + ["CVaR"] * (not best)


def cvar_cell(result: dict) -> str:
    low, high = result["cvar_interval"]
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
    with ProcessPoolExecutor() as pool:
        cohort = dict(zip(PATIENTS, pool.map(study, PATIENTS), strict=True))
        print_table(cohort)
        again = zip(PATIENTS, pool.map(second_try, PATIENTS), strict=True)
        print_table(
            {f"{p}, weight {r['mean_weight']}": cohort[p] | {"tail": r} for p, r in again if r}
        )
