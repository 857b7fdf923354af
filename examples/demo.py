"""Train on the mean and on the worst episode in a thousand, and compare: a patient, then a robot.

Each run is made by `rsrl train`, and each pair has the same budget. With --quick, it only shows
that everything works.
"""

import json
import subprocess
import sys
from pathlib import Path

import rich
from rich.table import Table

import rsrl
from rsrl.reports.comparison import comparison_figure, comparison_table
from rsrl.reports.page import Section, render

PAGE = Path("runs/demo.html")
NOTICE = "This is research software and a simulated patient. It is not for dosing."
MEAN_PENDULUM = Path(__file__).with_name("double-pendulum-mean.toml")  # tuned for the mean
QUICK = {"steps": 1000, "eval_episodes": 50} if "--quick" in sys.argv else {}
# Shorter training than the task's, to end in minutes, and a test long enough to trust.
SHORTER = {"steps": 1_200_000, "eval_episodes": 10_000} | QUICK
PAIRS = {
    "Insulin for adult#001": [
        ("glucose", {"rho": 1, "eval_rho": 0.001} | QUICK),
        ("glucose", QUICK),
    ],
    "A double pendulum": [(MEAN_PENDULUM, SHORTER), ("double-pendulum", SHORTER)],
}


def train(task: str | Path, changes: dict) -> dict:
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    command = [sys.executable, "-m", "rsrl", "train", task, *flags, "--json"]
    return json.loads(subprocess.check_output(command))


sections = [Section("", warnings=[NOTICE])]
print(NOTICE)
for title, tasks in PAIRS.items():
    results, warnings, reports = {}, [], []
    for label, task in zip(("trained on the mean", "trained on the tail"), tasks, strict=True):
        print(f"{title}, {label}", flush=True)
        summary = train(*task)
        run = rsrl.Run.open(summary["run"])
        results[label] = run, run.evaluate()  # the run's own test again, for its episodes
        warnings += [f"{label}: {warning}" for warning in summary["warnings"]]
        reports.append(f"Full report, {label}: {run.folder}/report.html")
    rows = comparison_table(results)
    table = Table(*rows[0], box=None)
    for row in rows[1:]:
        table.add_row(*row)
    rich.print(table)
    for warning in warnings:
        print(f"warning, {warning}")
    sections.append(Section(title, reports, warnings, rows, comparison_figure(results)))

PAGE.write_text(render("The mean against the tail", sections), encoding="utf-8")
print(f"Pictures: {PAGE}")
