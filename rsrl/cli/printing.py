"""Results on stdout: a table for people, or one JSON object."""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from rsrl.agents import Evaluation
from rsrl.studies.run import Run
from rsrl.studies.task import Task
from rsrl.studies.wording import method, notices, parameter_rows, result_rows


@contextmanager
def only_results_on_stdout() -> Iterator[None]:
    """Send what an environment prints to stderr, also from worker processes."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def show_tasks(tasks: Sequence[Task], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"tasks": [task.values() for task in tasks]}))
        return
    rows = [(t.name, f"{t.settings.rho:g}", f"{t.steps:,}", t.description) for t in tasks]
    show_table([("task", "rho", "steps", ""), *rows])


def show_result(run: Run, result: Evaluation, as_json: bool, report: Path | None = None) -> None:
    summary = run.summary(result)
    if as_json:
        print(json.dumps(summary, allow_nan=False))
        return
    show_table([(run.task.name, "value", "95% interval"), *result_rows(run, result)])
    if rows := parameter_rows(run):
        show_table(rows)
    console = _console()
    console.print(method(run, result), *notices(run))
    for warning in summary["warnings"]:
        console.print(f"warning: {warning}", style="yellow")
    if report:
        console.print(f"Report: {report}", soft_wrap=True)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text; the first is the header."""
    table = Table(*rows[0], box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows[1:]:
        table.add_row(*row)
    _console().print(table)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)  # users' text stays text
