"""A run's ``report.html``."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from itertools import islice
from pathlib import Path

import numpy as np

from rsrl.agents import Evaluation, Iteration
from rsrl.core.files import write_atomically
from rsrl.core.wording import sentence
from rsrl.reports import evaluation as parts
from rsrl.reports.causes import cause_sections
from rsrl.reports.figures import learning_curves
from rsrl.reports.glucose import glucose_sections
from rsrl.reports.page import Section, render
from rsrl.studies.gate import gate
from rsrl.studies.glucose import Review
from rsrl.studies.hardening import Outcome, before_and_after, outcome_in_words
from rsrl.studies.run import Run, base_of
from rsrl.studies.task import flat
from rsrl.studies.verdict import origin, pairing_warnings
from rsrl.studies.wording import glossary, notices, parameter_rows, task_rows, training

POINTS = 1000  # at most, on a learning curve


Baseline = tuple[str, Evaluation]  # what it is, and how it did


def write_report(
    run: Run,
    result: Evaluation,
    review: Review | None,
    baseline: Baseline | None = None,
    flags: Sequence[str] = (),
    outcome: Outcome | None = None,
) -> Path:
    """Write the page and return its path.

    ``review`` is the clinical part of a glucose run, and ``flags`` are the permissions that a
    replay needs.
    """
    path, patient = run.folder / "report.html", run.task.env_args.get("patient")
    names = ", ".join(patient) if isinstance(patient, list | tuple) else patient
    title = f"{run.task.name}: {names}" if names else run.task.name
    write_atomically(
        path, render(title, list(_sections(run, result, review, baseline, flags, outcome)))
    )
    return path


def _sections(
    run: Run,
    result: Evaluation,
    review: Review | None,
    baseline: Baseline | None,
    flags: Sequence[str],
    outcome: Outcome | None,
) -> Iterator[Section]:
    task = run.task
    about = [task.description] * bool(task.description)
    if limit := task.settings.max_failure_rate:
        about.insert(0, gate(result, limit))
    yield parts.opening(result, run.summary(result)["warnings"], task_rows(task, result), about)
    yield Section("", glossary(task), notices(task))
    if outcome:
        doubts = list(map(sentence, pairing_warnings(outcome.comparison)))
        yield Section(
            "Against the base", [outcome_in_words(outcome)], doubts, before_and_after(outcome)
        )
    yield from cause_sections(result)
    if baseline:
        yield _against(run, result, *baseline)
    yield parts.endings(result)
    if review:
        yield from glucose_sections(review, result.metrics)
    yield parts.worst(result, parts.replay_commands(result, run.folder, flags))
    if rows := parameter_rows(run):
        yield Section("Controller", table=rows)
    yield parts.returns(result)
    if run.iterations:
        yield Section(
            "Learning",
            [
                "Smoothed, for the perturbed policies that training runs; they do worse than the "
                "agent itself, the more so where training has raised the noise. Beneath is the "
                "tail that they stood for at each time, as a share of episodes at the true noise."
            ],
            figure=learning_curves(list(_thinned(run))),
        )
    base = [("Base policy", loaded.description)] if (loaded := base_of(run)) else []
    yield parts.origin(result, origin(), base, [training(run)])
    values = flat(task)
    del values["name"], values["description"]
    yield Section("Task", table=[("key", "value"), *((k, str(v)) for k, v in values.items())])


def _against(run: Run, result: Evaluation, name: str, other: Evaluation) -> Section:
    ours = {row[0]: row[1] for row in task_rows(run.task, result)}
    rows = [(x, ours[x], *rest) for x, *rest in task_rows(run.task, other) if x in ours]
    return Section(
        "Against the baseline",
        [f"The baseline is {name}, given the same test."],
        [sentence(f"for the baseline, {text}") for text in other.warnings],
        [("", "this agent", "baseline", "its 95% interval"), *rows],
    )


def _thinned(run: Run) -> Iterator[Iteration]:
    """The history in blocks, each as its last counts and its mean figures."""
    rows, size = run.iterate_history(), -(-run.iterations // POINTS)
    while block := [astuple(row) for row in islice(rows, size)]:
        yield Iteration(*block[-1][:2], *np.mean(block, axis=0)[2:].tolist())
