"""A run: one task trained into one folder. ``docs/formats.md`` describes its files."""

import csv
import io
import json
import platform
import re
import time
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, field, fields
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, Self

from rsrl.agents import CVaRSPSA, Evaluation, Iteration, evaluate
from rsrl.agents.checkpoint import FILE_NAME
from rsrl.agents.files import write_atomically
from rsrl.risk.checks import InputError, check_number
from rsrl.studies.glucose import risk_indices
from rsrl.studies.task import Task, load_task

FORMAT = 1
SAVE_EVERY = 10.0  # seconds
_PACKAGES = ("rsrl", "gymnasium", "mujoco", "numba", "numpy", "scipy")


@dataclass
class Run:
    """A task, its agent and its history. ``seconds`` is the time spent training."""

    folder: Path
    task: Task
    agent: CVaRSPSA
    workers: int | None = None
    history: list[Iteration] = field(default_factory=list)
    seconds: float = 0.0

    @classmethod
    def start(cls, task: Task, folder: Path | None = None, workers: int | None = None) -> Self:
        """Claim an empty folder; by default a new one under ``runs``."""
        options = {"workers": workers, "failure": _failure(task), **asdict(task.settings)}
        agent = CVaRSPSA(task.make_env, seed=task.seed, **options)
        if folder is None:
            first = default_folder(task)
            names = (first if n == 1 else Path(f"{first}-{n}") for n in count(1))
            folder = next(name for name in names if not name.exists())
        _claim(folder, task)
        run = cls(folder, task, agent, workers)
        run.save()
        return run

    @classmethod
    def open(cls, folder: Path, workers: int | None = None, allow_import: bool = False) -> Self:
        """Read a run. One whose environment is ``module:Id`` needs ``allow_import``."""
        seconds = _read_record(folder)
        task = load_task(folder / "task.toml")
        if ":" in task.env and not allow_import:
            raise InputError(
                f"this run's environment, {task.env!r}, imports and runs a module; "
                "if you trust it, add --allow-import"
            )
        agent = CVaRSPSA.load(folder)
        history = _read_history(folder, agent.num_timesteps)
        return cls(folder, task, agent, workers, history, seconds)

    @classmethod
    def resume(cls, task: Task, folder: Path | None = None, workers: int | None = None) -> Self:
        """Open a run of this very task, to train on from its last checkpoint."""
        run = cls.open(folder or default_folder(task), workers, allow_import=True)
        saved, asked = run.task.values(), task.values()
        for key in sorted(saved.keys() | asked.keys()):
            if saved.get(key) != asked.get(key) and key not in ("name", "description"):
                raise InputError(
                    f"{run.folder} holds a run with {key}={saved.get(key)!r}, not "
                    f"{asked.get(key)!r}; resume with the same options, or choose another --out"
                )
        run.agent = CVaRSPSA.load(
            run.folder, task.make_env, workers=workers, failure=_failure(task)
        )
        return run

    def train(self, callback: Callable[[Iteration], object] | None = None) -> None:
        """Train for what is left of the task's steps, saving as it goes."""
        last = saved = time.perf_counter()

        def record(iteration: Iteration) -> None:
            nonlocal last, saved
            now = time.perf_counter()
            self.history.append(iteration)
            self.seconds, last = self.seconds + now - last, now
            if now - saved >= SAVE_EVERY:
                self.save()
                saved = now
            if callback:
                callback(iteration)

        if (left := self.task.steps - self.agent.num_timesteps) > 0:
            self.agent.learn(left, record)
            self.save()

    def evaluate(
        self, rho: float | None = None, episodes: int | None = None, seed: int | None = None
    ) -> Evaluation:
        """Test the agent on episodes that training never saw; by default as the task says."""
        task = self.task
        return evaluate(
            self.agent,
            task.make_env,
            (task.eval_rho or task.settings.rho) if rho is None else rho,
            task.eval_episodes if episodes is None else episodes,
            task.eval_seed if seed is None else seed,
            workers=self.workers,
            failure=_failure(task),
        )

    def summary(self, evaluation: Evaluation) -> dict[str, Any]:
        """The run's figures as JSON data. ``steps`` and ``seconds`` are those of training."""
        names = "rho mean value_at_risk cvar cvar_interval failure_rate failure_interval sampling"
        unfinished = self.agent.num_timesteps < self.task.steps
        warnings = [*self.agent.warnings, *evaluation.warnings]
        warnings += ["training has not finished; continue it with --resume"] * unfinished
        own = {
            "run": str(self.folder),
            **{name: getattr(evaluation, name) for name in names.split()},
            **risk_indices(self.task, evaluation),
            "parameters": self.agent.named_parameters,
            "episodes": evaluation.calls,
            "steps": self.agent.num_timesteps,
            "seconds": round(self.seconds, 3),
            "warnings": list(dict.fromkeys(warnings)),
        }
        return own | {name: value for name, value in evaluation.metrics.items() if name not in own}

    def save(self, evaluation: Evaluation | None = None) -> None:
        """Write the history before the agent, so that it never lags the checkpoint."""
        table = io.StringIO()
        rows = [[column.name for column in fields(Iteration)], *map(astuple, self.history)]
        csv.writer(table, lineterminator="\n").writerows(rows)
        write_atomically(self.folder / "progress.csv", table.getvalue())
        self.agent.save(self.folder / FILE_NAME)
        result = self.summary(evaluation) if evaluation else {}
        result.pop("run", None)  # the folder may move
        record = {
            "kind": "rsrl run",
            "format": FORMAT,
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
            "seconds": self.seconds,
            "result": result or None,
        }
        write_atomically(self.folder / "run.json", json.dumps(record, indent=2) + "\n")


def default_folder(task: Task) -> Path:
    name = re.sub(r"[^\w-]+", "-", task.name)
    return Path("runs", f"{name}-rho{task.settings.rho:g}-seed{task.seed}")


def _failure(task: Task) -> str | None:
    return None if task.failure == "default" else task.failure


def _claim(folder: Path, task: Task) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (folder / "task.toml").exists():
            raise InputError(
                f"{folder} holds a run; choose another --out, or continue it with --resume"
            )
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; choose a new or empty folder for --out")
        (folder / "task.toml").touch(exist_ok=False)  # of two runs started at once, one fails here
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}; choose another --out") from None
    write_atomically(folder / "task.toml", task.to_toml())


def _read_record(folder: Path) -> float:
    """Check the run's format, and return its training time."""
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"there is no run in {folder}; pass a folder that `rsrl train` made")
    try:
        record = json.loads(path.read_bytes())
        if record["format"] <= FORMAT:
            return check_number("seconds", record["seconds"])
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged; CVaRSPSA.load may still open the agent") from None
    raise InputError(
        f"{path} has format {record['format']}, and this rsrl reads up to {FORMAT}; upgrade rsrl"
    )


def _read_history(folder: Path, steps: int) -> list[Iteration]:
    """The iterations up to the checkpoint, which has made this many steps."""
    path = folder / "progress.csv"
    try:
        header, *rows = filter(None, csv.reader(path.read_text("utf-8-sig").splitlines()))
        if header != [column.name for column in fields(Iteration)]:
            raise ValueError(header)
        history = [Iteration(int(i), int(n), *map(float, rest)) for i, n, *rest in rows]
        if steps and steps not in (row.steps for row in history):
            raise ValueError("it ends before the checkpoint")
        return [row for row in history if row.steps <= steps]
    except (OSError, ValueError, TypeError, csv.Error):
        raise InputError(
            f"{path} is missing or was changed; restore it as rsrl wrote it, "
            "or open the agent alone with CVaRSPSA.load"
        ) from None
