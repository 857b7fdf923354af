"""A sweep's folder: who may write it, which sweep it holds, and where each run is."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rsrl.agents.checkpoint import FILE_NAME
from rsrl.core.checks import InputError, LimitError
from rsrl.core.files import PARTIAL, newer_format, write_atomically
from rsrl.core.limits import load_limited
from rsrl.studies.earlier import as_begun
from rsrl.studies.folder import LOCK, new_lock, usable
from rsrl.studies.sweeps.job import ERROR, RESULT, RUN_FILES, Outcome
from rsrl.studies.sweeps.plan import Cell, Plan, canonical, full_key
from rsrl.studies.sweeps.results import COLUMNS, MEASURED, Row, label, text
from rsrl.studies.task import flat, load_task

FORMAT = 1
RECORD, ORIGIN = "sweep.json", "origin.toml"


class Folder:
    """A run is known by how its task differs from the sweep's first one, its origin.

    So it keeps its folder when the grid grows, or when a later rsrl adds a key to tasks.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._origin = path, flat(load_task(path / ORIGIN))
        self._runs = {run.name.rpartition("_")[2]: run for run in path.glob("runs/*")}
        self._unused = set(self._runs)

    def place(self, cell: Cell) -> Path:
        values = flat(cell.task)
        own = {k: v for k, v in values.items() if canonical(v) != canonical(self._origin.get(k))}
        name = hashlib.sha256(canonical(own).encode()).hexdigest()[:12]
        self._unused.discard(name)
        words = label(cell.setting).replace(", ", "_")
        words = re.sub(r"[^A-Za-z0-9._]+", "-", words)[:60].strip("-.") + "_" * bool(words)
        return self._runs.get(name) or self.path / "runs" / f"{words}seed-{cell.seed}_{name}"

    def left_out(self) -> int:
        """How many finished runs no cell has asked for."""
        return sum((self._runs[name] / RESULT).exists() for name in self._unused)


def resumed(plan: Plan, path: Path) -> Plan:
    """The plan, with any earlier defaults that the folder's sweep began with."""
    return replace(plan, tasks=[as_begun(task, path / ORIGIN, plan.keys) for task in plan.tasks])


@contextmanager
def claim(path: Path, plan: Plan) -> Iterator[Folder]:
    """Hold the folder for this sweep. The system frees the lock if the process dies."""
    lock = new_lock(path)
    with usable(path, busy=f"writing {path}; wait for it"):
        path.mkdir(parents=True, exist_ok=True)
        names = {file.name for file in path.iterdir() if not file.name.startswith(".")}
        if RECORD not in names and names - ({ORIGIN} if (path / LOCK).exists() else set()):
            raise InputError(f"{path} is not empty, and holds no sweep; choose another --out")
        lock.acquire()
    try:
        values = flat(plan.tasks[0])
        keys = [full_key(key, values) for key in plan.keys]
        agent = hashlib.sha256(plan.agent[FILE_NAME]).hexdigest() if plan.agent else None
        if (path / RECORD).exists():
            _check_same(path, plan, keys, agent)
        else:
            write_atomically(path / ORIGIN, plan.tasks[0].to_toml())
        record = {"kind": "rsrl sweep", "format": FORMAT, "keys": keys, "agent": agent}
        write_atomically(path / RECORD, json.dumps(record, indent=2) + "\n")
        yield Folder(path)
    finally:
        lock.release()


def prepare(run: Path) -> None:
    """Clear what a failure or a kill left behind. A checkpoint stays."""
    for path in (run / ERROR, *run.glob(PARTIAL)):
        path.unlink(missing_ok=True)


def store(run: Path, cell: Cell, outcome: Outcome) -> Row:
    for name in (*RUN_FILES, RESULT, ERROR):
        if name in outcome.files:
            write_atomically(run / name, outcome.files[name])
    measured = {} if outcome.error else json.loads(outcome.files[RESULT])
    return _row(run, cell, measured | {"error": outcome.error})


def finished(run: Path, cell: Cell) -> Row | None:
    """The run's row; nothing if that is missing or damaged, so that the run is finished anew."""
    try:
        measured = load_limited(run / RESULT, json.loads)
        words = [measured["sampling"], measured["test_id"], *measured["warnings"]]
        numbers = [v for k, v in measured.items() if k not in ("sampling", "test_id", "warnings")]
        sound = measured.keys() >= set(MEASURED) and all(isinstance(x, str) for x in words)
        sound = sound and all(isinstance(x, int | float | None) for x in numbers)
    except (OSError, ValueError, LookupError, TypeError):
        return None
    whole = all((run / name).exists() for name in RUN_FILES)
    return _row(run, cell, measured) if sound and whole else None


def _row(run: Path, cell: Cell, measured: Row) -> Row:
    measured = {f"metric_{k}" if k in cell.setting else k: v for k, v in measured.items()}
    blank: Row = dict.fromkeys(COLUMNS) | {"warnings": []}
    return cell.setting | blank | measured | {"seed": cell.seed, "run": str(run)}


def _check_same(path: Path, plan: Plan, keys: list[str], agent: str | None) -> None:
    """The grid may change its values and gain keys. All else must be as it was."""
    try:
        record = load_limited(path / RECORD, json.loads)
        if (newer := record["format"]) <= FORMAT:
            newer, held, dropped = None, record["agent"], sorted({*record["keys"]} - {*keys})
    except LimitError:
        raise
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{path / RECORD} is damaged; restore it, or choose another --out"
        ) from None
    if newer:
        raise newer_format(path, newer, FORMAT)
    saved, asked = flat(load_task(path / ORIGIN)), flat(plan.tasks[0])
    reasons = [] if held == agent else ["it tests another agent" if held else "it trains agents"]
    reasons += [f"its grid has {key}" for key in dropped]
    reasons += [
        f"it has {key}={text(saved.get(key))}, not {text(asked.get(key))}"
        for key in {**saved, **asked}
        if key not in (*keys, plan.seed_key)
        and canonical(saved.get(key)) != canonical(asked.get(key))
    ]
    if reasons:
        raise InputError(
            f"{path} holds a different sweep: {reasons[0]}; "
            "repeat its options, or choose another --out"
        )
