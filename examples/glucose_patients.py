"""Train the main paper's three patients at its rho of 0.01, and draw the pictures in the docs.

The tail-trained runs are the ones in examples/agents.
"""

from pathlib import Path

from rsrl.reports.comparison import comparison_figure
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

FOLDER = Path("runs/glucose-patients")


def finished(name: str, **changes: object) -> tuple:
    task, folder = load_task("glucose", changes), FOLDER / name
    run = (Run.resume if folder.exists() else Run.start)(task, folder)
    run.train()
    run.save(result := run.evaluate())
    return run, result


for patient in ("adolescent#001", "adult#001", "adult#002"):
    name, common = "glucose-" + patient.replace("#", "-"), {"patient": patient, "eval_rho": 0.01}
    results = {
        "basal-bolus": finished(f"{name}-basal-bolus", **common, policy="basal-bolus", steps=0),
        "trained on the mean": finished(f"{name}-mean", **common, rho=1),
        "trained on the tail": finished(name, patient=patient, rho=0.01),
    }
    comparison_figure(results).savefig(FOLDER / f"{name}.png", dpi=100)

headline = {
    "adult#001, trained on the mean": finished("headline-mean", rho=1, eval_rho=0.001),
    "adult#001, trained on the worst 0.1%": finished("headline-tail"),
}
comparison_figure(headline).savefig(FOLDER / "headline.png", dpi=100)
print(f"Runs and pictures: {FOLDER}")
