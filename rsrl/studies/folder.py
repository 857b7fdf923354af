"""A run's folder: its name, who may write in it, and its record, ``run.json``."""

import json
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from itertools import count
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from rsrl.core.checks import Info, InputError, LimitError, check_number
from rsrl.core.files import PARTIAL, newer_format, write_atomically
from rsrl.core.limits import load_limited
from rsrl.studies.earlier import as_begun
from rsrl.studies.task import Task, load_task

FORMAT = 1
LOCK, TASK, RECORD = ".lock", "task.toml", "run.json"
_PACKAGES = ("rsrl", "gymnasium", "mujoco", "numba", "numpy", "scipy")
REJECTED = "rejected.npz"  # an agent that came out worse than its base
PARTS = 5  # of its training, after each of which a hardening run keeps a checkpoint
WENT_BACK = "training ended no better than its base, so this is an earlier checkpoint or the base"
UNFINISHED = "training has not finished; continue it with --resume"


def default_folder(task: Task) -> Path:
    name = re.sub(r"[^\w-]+", "-", task.name)
    return Path("runs", f"{name}-rho{task.settings.rho:g}-seed{task.seed}")


def new_folder(task: Task) -> Path:
    return free_folder(default_folder(task))


def free_folder(first: Path) -> Path:
    """Make this folder, or the first of its numbered namesakes that is free."""
    with usable(first):
        first.parent.mkdir(exist_ok=True)
        for number in count(1):
            with suppress(FileExistsError):
                (folder := Path(f"{first}-{number}") if number > 1 else first).mkdir()
                break
    return folder


def latest_folder(task: Task) -> Path:
    """The last of those folders that this task may have made; if none, the last of them."""
    first = default_folder(task)
    found = {1: first} if first.exists() else {}
    for folder in first.parent.glob(f"{first.name}-*"):
        if (number := folder.name.removeprefix(f"{first.name}-")).isdecimal():
            found[int(number)] = folder
    folders = [found[number] for number in sorted(found, reverse=True)] or [first]
    ours = (f for f in folders if not (f / TASK).exists() or not _difference(f, task))
    return next(ours, folders[0])


def new_lock(folder: Path) -> BaseFileLock:
    return FileLock(folder.absolute() / LOCK, timeout=0)


@contextmanager
def holding(lock: BaseFileLock, folder: Path) -> Iterator[None]:
    """Be the one writer in the folder. The system ends the lock with its process."""
    with usable(folder):
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def check_unused(folder: Path) -> None:
    """Make the folder, and refuse one that holds more than a killed start leaves."""
    with usable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        names = [path.name for path in folder.iterdir() if not path.match(PARTIAL)]
    if TASK in names:
        raise InputError(
            f"{folder} holds a run; choose another --out, or continue it with --resume"
        )
    if set(names) - {LOCK}:
        raise InputError(f"{folder} is not empty; choose a new or empty folder for --out")


def check_same_task(folder: Path, task: Task) -> None:
    if difference := _difference(folder, task):
        raise InputError(
            f"{folder} holds a run with {difference}; "
            "resume with the same options, or choose another --out"
        )


def write_record(folder: Path, seconds: float, result: Info | None) -> None:
    record = {
        "kind": "rsrl run",
        "format": FORMAT,
        "versions": versions(),
        "seconds": seconds,
        "result": result,
    }
    write_atomically(folder / RECORD, as_json(record))


def as_json(record: Info) -> str:
    """Indented, except for the thousands of numbers that episodes may hold."""
    episodes = {key: record[key] for key in ("worst", "typical") if key in record}
    text = json.dumps({key: x for key, x in record.items() if key not in episodes}, indent=2)
    lines = "".join(f',\n  "{key}": {json.dumps(x)}' for key, x in episodes.items())
    return text.removesuffix("\n}") + lines + "\n}\n"


def earlier_agent(folder: Path, part: int) -> Path:
    """Where a run that hardens a base keeps its agent as it was after so many ``PARTS``."""
    return folder / "earlier" / f"{part}.npz"


def earlier_agents(folder: Path) -> list[Path]:
    return [path for part in range(1, PARTS) if (path := earlier_agent(folder, part)).exists()]


def read_record(folder: Path) -> float:
    """Check the run's format, and return its training time."""
    path = folder / RECORD
    if not path.is_file():
        if (folder / TASK).is_file():
            raise InputError(
                f"{path} is missing; if the run was stopped as it began, repeat its command with "
                "--resume, or else open the agent alone with CVaRSPSA.load"
            )
        raise InputError(f"there is no run in {folder}; pass a folder that `rsrl train` made")
    try:
        record = load_limited(path, json.loads)
        if record["kind"] != "rsrl run":
            raise ValueError(record["kind"])
        if record["format"] <= FORMAT:
            return check_number("seconds", record["seconds"])
    except LimitError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(
            f"{path} is damaged, or is not an rsrl run's; CVaRSPSA.load may still open the agent"
        ) from None
    raise newer_format(path, record["format"], FORMAT)


def recorded_rule(folder: Path) -> str | None:
    """The rule of failure in the run's closing test, if its record has one."""
    try:
        return str(load_limited(folder / RECORD, json.loads)["result"]["failure_rule"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


@cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def _difference(folder: Path, task: Task) -> str | None:
    return load_task(folder / TASK).difference(as_begun(task, folder / TASK))


@contextmanager
def usable(folder: Path, busy: str = "") -> Iterator[None]:
    """Explain a folder that cannot be written, or that another process is ``busy`` with."""
    try:
        yield
    except Timeout:
        busy = busy or f"working on {folder}; let it end"
        raise InputError(f"another process is {busy}, or choose another --out") from None
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}; choose another --out") from None


def warnings_about(folder: Path, finished: bool) -> list[str]:
    """Why a run's agent may not be the one that its whole training would give."""
    warnings = [] if finished else [UNFINISHED]
    if (folder / REJECTED).exists():
        warnings.append(WENT_BACK)
    return warnings
