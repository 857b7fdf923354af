"""Train the main paper's three patients at its rho of 0.01, and draw the pictures in the docs."""

import sys
from pathlib import Path

from rsrl import Run, load_task, sweep
from rsrl.reports.comparison import comparison_figure

QUICK = "--quick" in sys.argv
FOLDER = Path("runs/glucose-patients" + "-quick" * QUICK)
PATIENTS = ["adult#001"] if QUICK else ["adolescent#001", "adult#001", "adult#002"]
SMALL = {"steps": 1, "eval_episodes": 200, "max_episode_steps": 24} if QUICK else {}
TEST = SMALL | {"eval_rho": 0.01, "eval_importance_sampling": True}


def train(patients: list[str], rho: float, policy: str) -> dict[tuple[str, float], Run]:
    """Each patient's controller for the mean, and for this tail."""
    grid, changes = {"patient": patients, "rho": [1, rho]}, TEST | {"policy": policy}
    trained = sweep("glucose", grid, seeds=1, out=FOLDER / policy, changes=changes)
    return {(row["patient"], row["rho"]): Run.open(row["run"]) for row in trained.rows}


def draw(name: str, compared: dict[str, Run], rho: float) -> None:
    results = {label: (run, run.evaluate(rho)) for label, run in compared.items()}
    comparison_figure(results).savefig(FOLDER / f"{name}.png", dpi=100)


runs = train(PATIENTS, 0.01, "pid")
for patient in PATIENTS:
    name = "glucose-" + patient.replace("#", "-")
    untrained = TEST | {"patient": patient, "policy": "basal-bolus", "steps": 0}
    controllers = {
        "basal-bolus": Run.resume(load_task("glucose", untrained), FOLDER / f"{name}-basal-bolus"),
        "trained on the mean": runs[patient, 1],
        "trained on the tail": runs[patient, 0.01],
    }
    draw(name, controllers, 0.01)

runs = train(["adult#001"], 0.001, "capped-pid")  # this patient's best, for either aim
headline = {
    "adult#001, trained on the mean": runs["adult#001", 1],
    "adult#001, trained on the worst 0.1%": runs["adult#001", 0.001],
}
draw("headline", headline, 0.001)
print(f"Runs and pictures: {FOLDER}")
