"""What surrounds a call in a Dask worker, a process that outlives its callers and runs several."""

import importlib
import os
import pickle
import site
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress

_LIBRARIES = (
    os.path.dirname(os.__file__),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,  # rsrl, which may be a checkout
    site.getusersitepackages(),
    *site.getsitepackages(),
)
_turn = threading.Condition()
_running: list[bool] = []  # for each call under way, whether it must be alone
_imported: dict[str, tuple[str, int]] = {}  # users' modules that calls imported: file, its time


class WorkerDied(BrokenExecutor):
    """A call ended the process that ran it."""


def run(call: bytes, mark: str | None) -> object:
    """Run a pickled function of no arguments.

    With a ``mark`` it has the process to itself, and the scheduler holds the mark meanwhile. So a
    mark that stays says that this call, and no other, was running when its worker died.
    """
    with _admitted(alone=mark is not None):
        if mark is None:
            return _run_afresh(call)
        from distributed import Event

        if (event := Event(mark)).is_set():
            raise WorkerDied
        event.set()
        try:
            return _run_afresh(call)
        finally:
            event.clear()


@contextmanager
def _admitted(alone: bool) -> Iterator[None]:
    with _turn:
        _turn.wait_for(lambda: not (_running if alone else any(_running)))
        _running.append(alone)
    try:
        yield
    finally:
        with _turn:
            _running.remove(alone)
            _turn.notify_all()


def _run_afresh(call: bytes) -> object:
    """If the user has edited a module since a call imported it, import all of theirs anew."""
    with _turn:
        if os.getcwd() not in sys.path:  # to find a module beside the worker, as a task does
            sys.path.append(os.getcwd())
        if any(_changed_at(file) != known for file, known in _imported.values()):
            while _imported:
                sys.modules.pop(_imported.popitem()[0], None)
            importlib.invalidate_caches()
    before, began = set(sys.modules), time.time_ns()
    try:
        return pickle.loads(call)()
    finally:
        with _turn:
            for name in set(sys.modules) - before:
                file = str(getattr(sys.modules.get(name), "__file__", ""))
                if file.endswith(".py") and not file.startswith(_LIBRARIES):
                    changed = _changed_at(file)
                    meanwhile = began < changed < time.time_ns()  # perhaps after its import
                    _imported.setdefault(name, (file, began if meanwhile else changed))


def _changed_at(file: str) -> int:
    with suppress(OSError):
        return os.stat(file).st_mtime_ns
    return 0
