"""A run's ``report.html``."""

from collections.abc import Iterator
from dataclasses import astuple
from itertools import islice
from pathlib import Path

import numpy as np

from rsrl.agents import Evaluation, Iteration
from rsrl.core.files import write_atomically
from rsrl.reports.figures import learning_curves, return_distribution
from rsrl.reports.glucose import glucose_sections
from rsrl.reports.page import Section, render
from rsrl.studies.glucose import Review
from rsrl.studies.run import Run
from rsrl.studies.task import flat
from rsrl.studies.wording import method, notices, parameter_rows, result_rows

POINTS = 1000  # at most, on a learning curve


def write_report(run: Run, result: Evaluation, review: Review | None) -> Path:
    """Write the page and return its path. ``review`` is the clinical part of a glucose run."""
    path, patient = run.folder / "report.html", run.task.env_args.get("patient")
    title = f"{run.task.name}: {patient}" if patient else run.task.name
    write_atomically(path, render(title, list(_sections(run, result, review))))
    return path


def _sections(run: Run, result: Evaluation, review: Review | None) -> Iterator[Section]:
    yield Section(
        "",
        [run.task.description, method(run, result)],
        [*notices(run), *run.summary(result)["warnings"]],
        [("", "value", "95% interval"), *result_rows(run, result)],
    )
    if review:
        yield from glucose_sections(review, result.metrics)
    if rows := parameter_rows(run):
        yield Section("Controller", table=rows)
    weighted = " Each episode counts by its importance weight." * (result.sampling == "importance")
    yield Section(
        "Returns",
        [f"The test episodes, on a log scale so that the tail shows.{weighted}"],
        figure=return_distribution(result),
    )
    if run.iterations:
        yield Section(
            "Learning",
            [
                "Smoothed, for the perturbed policies that training runs; they do worse than the "
                "agent itself. The working rho is the tail mass trained on at each moment."
            ],
            figure=learning_curves(list(_thinned(run))),
        )
    values = flat(run.task)
    del values["name"], values["description"]
    yield Section("Task", table=[("key", "value"), *((k, str(v)) for k, v in values.items())])


def _thinned(run: Run) -> Iterator[Iteration]:
    """The history in blocks, each as its last counts and its mean figures."""
    rows, size = run.iterate_history(), -(-run.iterations // POINTS)
    while block := [astuple(row) for row in islice(rows, size)]:
        yield Iteration(*block[-1][:2], *np.mean(block, axis=0)[2:].tolist())
