"""A sweep from end to end: check it, run what is missing, and write its report."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from rsrl.core.checks import InputError
from rsrl.core.executor import open_executor
from rsrl.studies.sweeps import Sweep
from rsrl.studies.sweeps.driver import complete
from rsrl.studies.sweeps.folder import claim, resumed
from rsrl.studies.sweeps.plan import make_plan
from rsrl.studies.sweeps.progress import watching
from rsrl.studies.sweeps.request import read_request


def sweep(
    task: str | os.PathLike[str],
    grid: Mapping[str, Iterable[object]] | None = None,
    seeds: int | Iterable[int] | None = None,
    *,
    out: str | os.PathLike[str],
    changes: Mapping[str, object] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    allow_import: bool = False,
    progress: bool = True,
) -> Sweep:
    """Train and test every setting of a grid on several seeds, or only what ``out`` still lacks.

    A run that fails does not raise: see ``failed`` in the result.

    Args:
        task: a built-in name, a task file, a Gymnasium id, or a sweep file. Or a run's folder:
            then its agent is held fixed, and the grid varies the environment.
        grid: the values of each key of the task to vary.
        seeds: how many, counted from the task's own, or the seeds themselves. By default 5.
            For a fixed agent they are seeds of the test, by default 1.
        out: the folder for ``results.csv``, ``report.html`` and the runs.
        changes: keys of the task to change in every run.
        workers: local processes, among which the cores are shared out. Default: one a core.
        cluster: the address of a Dask scheduler, to run there instead.
        allow_import: lets a run's folder import the module that its environment names.
        progress: False keeps stderr quiet.

    Returns:
        A row for each run, as in ``results.csv``.

    Raises:
        InputError: before any run starts, if a setting, the folder or the cluster cannot be used.
        ConnectionError: the cluster was lost. The finished runs are kept.
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out must be the path of a folder, got {out!r}")
    request = read_request(task, grid, seeds, changes)
    with ExitStack() as holding_folder:
        with open_executor(workers, cluster, request.runs) as executor:
            plan = resumed(make_plan(request, allow_import), Path(out))
            folder = holding_folder.enter_context(claim(Path(out), plan))
            with watching(len(plan) + len(plan.base_cells()), plan.keys, progress) as watch:
                result = complete(plan, folder, executor, watch)
        from rsrl.reports.sweep_page import write_report  # Matplotlib would delay every refusal

        write_report(result, plan)
    return result
