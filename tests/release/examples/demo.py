"""Train on the mean and on the worst episode in a thousand, and compare: a patient, then a robot.

Each run is what `rsrl train` makes, and each pair has the same budget. With --quick, it only
shows that everything works.
"""

import sys
from pathlib import Path

from rsrl.cli.printing import show_table
from rsrl.cli.progress import train_and_report
from rsrl.reports.comparison import comparison_figure, comparison_table
from rsrl.reports.page import Section, render
from rsrl.studies.glucose import NOTICE
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

PAGE = Path("runs/demo.html")
MEAN_PENDULUM = Path(__file__).with_name("double-pendulum-mean.toml")  # tuned for the mean
QUICK = {"steps": 1000, "eval_episodes": 50} if "--quick" in sys.argv else {}
SHORTER = {"steps": 1_200_000, "eval_episodes": 2000} | QUICK  # than the task, to end in minutes
PAIRS = {
    "Insulin for adult#001": (
        load_task("glucose", {"rho": 1, "eval_rho": 0.001} | QUICK),
        load_task("glucose", QUICK),
    ),
    "A double pendulum": (
        load_task(MEAN_PENDULUM, SHORTER),
        load_task("double-pendulum", SHORTER),
    ),
}

sections = [Section("", warnings=[NOTICE])]
print(NOTICE)
for title, tasks in PAIRS.items():
    results, warnings = {}, []
    for label, task in zip(("trained on the mean", "trained on the tail"), tasks, strict=True):
        print(f"{title}, {label}", flush=True)
        run = Run.start(task)
        results[label] = run, (result := train_and_report(run))
        warnings += [f"{label}: {warning}" for warning in run.summary(result)["warnings"]]
    table = comparison_table(results)
    show_table(table)
    print(*(f"warning, {warning}" for warning in warnings), sep="\n")
    reports = [
        f"Full report, {label}: {run.folder}/report.html" for label, (run, _) in results.items()
    ]
    sections.append(Section(title, reports, warnings, table, comparison_figure(results)))

PAGE.write_text(render("The mean against the tail", sections), encoding="utf-8")
print(f"Pictures: {PAGE}")
