"""Runs what a sweep's folder lacks, and keeps ``results.csv`` up with it."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import chain, islice
from pathlib import Path

from rsrl.backends.choice import registered
from rsrl.core.executor import Executor
from rsrl.studies.sweeps.folder import Folder, finished, prepare, store
from rsrl.studies.sweeps.job import VERSION, Job, Outcome, failure, work
from rsrl.studies.sweeps.plan import Cell, Plan
from rsrl.studies.sweeps.results import Row, Sweep, write_table

Watcher = Callable[[int, Row | None, str], object]  # runs done, the newest row, why none runs
FEW_SEEDS = 5  # with fewer, a bootstrap over seeds is too narrow
WRITE_EVERY = 10.0  # seconds, and a hundredth more for each row


def complete(plan: Plan, folder: Folder, executor: Executor, watch: Watcher) -> Sweep:
    def cells() -> Iterator[Cell]:
        return chain(plan.cells(), plan.base_cells())

    rows = [finished(folder.place(cell), cell) for cell in cells()]
    done, written = sum(row is not None for row in rows), time.monotonic()
    missing = ((i, cell) for i, cell in enumerate(cells()) if rows[i] is None)
    running: dict[Future[Outcome], tuple[int, Cell, Path]] = {}
    watch(done, None, "")
    try:
        while done < len(rows):
            for i, cell in islice(missing, executor.window - len(running)):
                prepare(run := folder.place(cell))
                running[executor.submit(work, _job(plan, cell, run, executor))] = i, cell, run
            ready, _ = wait(running, timeout=2, return_when=FIRST_COMPLETED)
            if not ready:
                watch(done, None, executor.status())
            for future in ready:
                i, cell, run = running.pop(future)
                rows[i], done = store(run, cell, _outcome(future, executor)), done + 1
                watch(done, rows[i], "")
            if ready and time.monotonic() - written > WRITE_EVERY + done / 100:
                write_table(_sweep(plan, folder, rows))
                written = time.monotonic()
    finally:
        sweep = write_table(_sweep(plan, folder, rows))
    return sweep


def _job(plan: Plan, cell: Cell, run: Path, executor: Executor) -> Job:
    folder = run.absolute() if executor.shares_files else None
    specs = registered(cell.task.env)
    return Job(cell.task, plan.agent, folder, executor.threads, specs, VERSION)


def _outcome(future: Future[Outcome], executor: Executor) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        executor.status()  # raises if the cluster is lost, which is no fault of this run
        return failure(error)


def _sweep(plan: Plan, folder: Folder, rows: list[Row | None]) -> Sweep:
    """The rows in the grid's order, with each setting's seeds together."""
    settings, rows, bases = len(plan.tasks), rows[: len(plan)], rows[len(plan) :]
    ordered = [row for first in range(settings) for row in rows[first::settings] if row]
    warnings = []
    if others := folder.left_out():
        warnings.append(
            f"the folder holds {others:,} finished run{'s' * (others > 1)} outside this grid and "
            "these seeds; they are kept, and left out of the results"
        )
    if plan.trains and (seeds := len(plan.seeds)) < FEW_SEEDS:
        warnings.append(
            f"with {seeds} seed{'s' * (seeds > 1)}, the intervals understate how much training "
            f"varies; use {FEW_SEEDS} or more"
        )
    untrained = [row for row in bases if row and not row["error"]]
    return Sweep(folder.path, plan.keys, ordered, tuple(warnings), untrained)
