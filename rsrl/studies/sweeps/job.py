"""What a worker does: finish one run, in the sweep's folder or in a scratch one of its own."""

import hashlib
import json
import tempfile
import traceback
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec

from rsrl.agents import Evaluation
from rsrl.agents.checkpoint import FILE_NAME
from rsrl.backends.choice import fast_batch, register_as
from rsrl.core.files import write_atomically
from rsrl.studies.glucose import risk_indices
from rsrl.studies.run import Run
from rsrl.studies.sweeps.results import BOUNDS, COLUMNS, FIGURES, REACHED, Row
from rsrl.studies.task import Task

VERSION = version("rsrl")
RUN_FILES = ("task.toml", "progress.csv", FILE_NAME, "run.json")  # in the order of writing
ERROR = "error.txt"
RESULT = "row.json"  # written last: a run that has it is finished


class Job(NamedTuple):
    """With no ``folder``, the run's files come back in the outcome.

    ``specs`` register the environment in a worker that saw no registration, or an older one.
    """

    task: Task
    agent: dict[str, bytes]
    folder: Path | None
    threads: int
    specs: list[EnvSpec]
    version: str


class Outcome(NamedTuple):
    files: dict[str, bytes]
    error: str | None = None


def work(job: Job) -> Outcome:
    try:
        if job.version != VERSION:
            raise RuntimeError(
                f"the worker has rsrl {VERSION}, and the sweep {job.version}; "
                "install the same on both"
            )
        register_as(job.task.env, job.specs)
        if job.folder:
            return Outcome({RESULT: _finish(job, job.folder)})
        with tempfile.TemporaryDirectory(prefix="rsrl-") as scratch:
            result = _finish(job, Path(scratch))
            files = {name: Path(scratch, name).read_bytes() for name in RUN_FILES}
            return Outcome(files | {RESULT: result})
    except (Exception, SystemExit) as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    trace = "".join(traceback.format_exception(error)).encode(errors="replace")
    words = f"{type(error).__name__}: {error}".encode(errors="replace").decode()
    return Outcome({ERROR: trace}, " ".join(words.split()))


def _finish(job: Job, folder: Path) -> bytes:
    threads = job.threads if job.threads > 1 and _threaded(job.task) else 1
    if job.agent:
        for name, content in {"task.toml": job.task.to_toml().encode(), **job.agent}.items():
            write_atomically(folder / name, content)
        run = Run.open(folder, threads, allow_import=True)
    else:
        run = Run.resume(job.task, folder, threads)
        run.train()
    run.save(result := run.evaluate())
    return json.dumps(_measured(run, result), indent=2, allow_nan=False).encode()


def _threaded(task: Task) -> bool:
    """Other environments would spend spare cores on processes, which could outlive a worker."""
    with closing(task.make_env()) as env:
        return fast_batch(env, 1) is not None


def _measured(run: Run, result: Evaluation) -> Row:
    summary = run.summary(result)
    bounds = (*result.mean_interval, *result.cvar_interval, *result.failure_interval)
    metrics = risk_indices(run.task, result) | dict(result.metrics)
    figures = {
        **{name: summary[name] for name in (*FIGURES, "value_at_risk")},
        **dict(zip(BOUNDS, bounds, strict=True)),
        **{f"metric_{k}" if k in COLUMNS else k: value for k, value in metrics.items()},
    }
    return {name: float(x) if np.isfinite(x) else None for name, x in figures.items()} | {
        "eval_rho": result.rho,
        "sampling": result.sampling,
        "episodes": result.calls,
        "test_id": _test_id(result),
        "trained_steps": summary["steps"],
        "seconds": summary["seconds"],
        **{name: summary[name] for name in ("warnings", *REACHED)},
        "trained_noise": summary["noise_scale"],
    }


def _test_id(result: Evaluation) -> str:
    """A digest that two runs share only if they met the same test episodes.

    Plain episodes draw their scenarios and seeds from one stream, so the seeds identify both.
    """
    sample = result.sample
    digest = hashlib.sha256(np.sort(sample.seeds).astype("<i8").tobytes())
    digest.update(f"{sample.scenarios.shape[1]} {result.calls}".encode())
    if result.sampling != "plain":
        digest.update(np.sort(sample.scenarios, axis=0).tobytes())
    return "t" + digest.hexdigest()[:10]  # the letter keeps a spreadsheet from reading a number
