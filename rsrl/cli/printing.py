"""Results on stdout: a table for people, or one JSON object."""

import json
import os
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import NoReturn

from rich import box
from rich.console import Console
from rich.table import Table

from rsrl.agents import Evaluation
from rsrl.core.checks import Info
from rsrl.core.watchdog import Breakdown
from rsrl.studies import hardening, verdict
from rsrl.studies.audits import Audit, Findings
from rsrl.studies.gate import gate
from rsrl.studies.rankings import Ranked
from rsrl.studies.retests import Retests
from rsrl.studies.run import Run
from rsrl.studies.sources import Trust
from rsrl.studies.stress import wording as stress
from rsrl.studies.stress.driver import Tolerances
from rsrl.studies.task import Task, names_code
from rsrl.studies.wording import notices, parameter_rows, result_rows, task_rows, training

_INTERVAL = re.compile(r" \((\S+ to \S+)\)$")


@contextmanager
def only_results_on_stdout() -> Iterator[None]:
    """Send what an environment prints to stderr, also from worker processes.

    Raises:
        Breakdown: the user's code tried to end the process.
    """
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), _no_sudden_exit():
            yield
    except SystemExit as stop:  # its status would pass for the command's own
        raise Breakdown("the environment or the policy called sys.exit") from stop
    finally:
        os.dup2(original, 1)
        os.close(original)


@contextmanager
def _no_sudden_exit() -> Iterator[None]:
    """Have ``os._exit`` raise as ``sys.exit`` does, so that an environment cannot end a command."""
    real, process = os._exit, os.getpid()

    def stand_in(status: int) -> NoReturn:
        if os.getpid() != process:  # a fork's ordinary way to end
            real(status)
        if threading.current_thread() is threading.main_thread():
            raise SystemExit(status)
        real(status or 1)

    os._exit = stand_in
    try:
        yield
    finally:
        os._exit = real


def show_tasks(tasks: Sequence[Task], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"tasks": [task.values() for task in tasks]}))
        return
    rows = [(t.name, f"{t.settings.rho:g}", f"{t.steps:,}", t.description) for t in tasks]
    show_table([("task", "rho", "steps", ""), *rows])


def show_result(
    run: Run,
    result: Evaluation,
    as_json: bool,
    report: Path | None = None,
    outcome: hardening.Outcome | None = None,
) -> None:
    summary = run.summary(result) | hardening.outcome_keys(run, outcome)
    if as_json:
        print(json.dumps(summary, allow_nan=False))
        return
    show_table([(run.task.name, "value", "95% interval"), *result_rows(run, result)])
    if rows := parameter_rows(run):
        show_table(rows)
    console = _console()
    console.print(f"A failure is counted when {result.failure_rule}.")
    console.print(training(run), verdict.effort(result), *notices(run.task))
    if outcome:
        show_table(hardening.before_and_after(outcome))
        console.print(hardening.outcome_in_words(outcome), style="bold")
    _warn(summary["warnings"])
    if limit := summary["max_failure_rate"]:
        console.print(gate(result, limit), style="green" if summary["passed"] else "red")
    if report:
        console.print(f"Report: {report}", soft_wrap=True)


def show_audit(audit: Audit, found: Findings, report: Path) -> None:
    console, result = _console(), found.result
    drawing = ", drawing its actions" if audit.stochastic else ""
    console.print(f"Policy: {audit.policy.description}{drawing}\n")
    console.print(verdict.verdict(result), style="bold")
    show_table([(audit.task.name, "value", "95% interval"), *task_rows(audit.task, result)])
    show_table(verdict.ending_rows(result))
    if found.comparison and audit.against:
        console.print(f"Against {audit.against.description}, on the same episodes:")
        show_table(verdict.difference_rows(found.comparison))
    for number, cause in enumerate(result.causes, start=1):
        console.print(f"Cause {number}. {cause.sentence}\n")
    if shared := result.explanation.sentences[len(result.causes) :]:
        console.print(" ".join(shared) + "\n")
    for text in (verdict.effort(result), *notices(audit.task)):
        console.print(text)
    for note in result.notes:
        console.print(f"note: {note}")
    _warn(result.warnings)
    _warn(verdict.pairing_warnings(found.comparison) if found.comparison else ())
    if found.limit is not None:
        outcome = gate(result, found.limit, found.require_proof)
        console.print(outcome, style="green" if found.passed else "red")
    console.print(f"Report: {report}", soft_wrap=True)


def show_stress(audit: Audit, found: Tolerances, report: Path) -> None:
    console = _console()
    console.print(f"Policy: {audit.policy.description}\n")
    console.print(stress.verdict(found), style="bold")
    show_table(stress.limit_rows(found))
    _warn(stress.warnings(found))
    console.print(f"Report: {report}", soft_wrap=True)


def show_beside(found: Ranked | Retests, report: Path) -> None:
    """Policies beside each other."""
    console = _console()
    console.print(found.verdict(), style="bold")
    show_table(fitted(found.rows()))
    for text in (*found.notes(), *notices(found.audit.task)):
        console.print(text)
    _warn(found.warnings())
    console.print(f"Report: {report}", soft_wrap=True)


def show_export(summary: Info) -> None:
    rows = [("", "name", "shape", "type")]
    for kind in ("input", "output"):
        rows += [
            (kind, name, ", ".join(map(str, x["shape"])), x["type"][len("tensor(") : -1])
            for name, x in summary[f"{kind}s"].items()
        ]
    _console().print(
        f"Wrote {summary['file']}, which gives the agent's own actions.", soft_wrap=True
    )
    show_table(rows)
    if any(name.startswith("base_action") for name in summary["inputs"]):
        _console().print("The base is Python code, so run it yourself, and pass in its action.")
    if "memory" in summary["inputs"]:
        _console().print("Start each episode with a memory of zeros, and then pass next_memory in.")
    _warn(summary["warnings"])


def fitted(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """With each interval under its figure, if the table is too wide for the terminal."""
    if sum(max(map(len, column)) + 3 for column in zip(*rows, strict=True)) <= _console().width:
        return rows
    return [[_INTERVAL.sub(r"\n\1", cell) for cell in row] for row in rows]


def permissions(trust: Trust, task: Task, policy: str | None) -> list[str]:
    """The flags that a later command needs, to open this task and this policy from a folder."""
    imports = trust.imports or any(names_code(x) for x in (task.env, task.failure, policy or ""))
    return ["--allow-import"] * imports + ["--allow-pickle"] * trust.pickles


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        _console().print(f"warning: {warning}", style="yellow")


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text; the first is the header."""
    table = Table(*rows[0], box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"  # a long name is wrapped, and never cut short
    for row in rows[1:]:
        table.add_row(*row)
    _console().print(table)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)  # users' text stays text
