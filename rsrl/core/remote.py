"""What surrounds a call in a Dask worker, a process that outlives its callers and runs several."""

import importlib
import os
import pickle
import random
import site
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

_LIBRARIES = (
    os.path.dirname(os.__file__),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,  # rsrl, which may be a checkout
    site.getusersitepackages(),
    *site.getsitepackages(),
)
_turn = threading.Condition()
_running: list[bool] = []  # for each call under way, whether it must be alone
_imported: dict[str, tuple[str, int]] = {}  # users' modules that calls imported: file, its time
_set_up_for: list[str] = []
T = TypeVar("T")


class WorkerDied(BrokenExecutor):
    """A call ended the process that ran it."""


def run(call: bytes, mark: str | None, alone: bool) -> object:
    """Run a pickled function of no arguments.

    With ``alone`` or a ``mark`` it has the process to itself. The scheduler holds the mark
    meanwhile, so one that stays says that this call, and no other, ran when its worker died.
    """
    with _admitted(alone or mark is not None):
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


def after_setup(caller: str, setup: Callable[[], object], call: Callable[[], T]) -> T:
    """Make the call, after ``setup`` unless this caller's was the last to run here."""
    if _set_up_for != [caller]:
        _keep_dask_off_the_global_generator()
        _set_up_for.clear()
        setup()
        _set_up_for.append(caller)
    return call()


def _keep_dask_off_the_global_generator() -> None:
    """Dask sizes its messages by sampling them, in a thread whose draws would pass for ours."""
    vars(importlib.import_module("dask.sizeof"))["random"] = random.Random()


def threads() -> int:
    """The cores that this worker was given."""
    from distributed import get_worker

    return int(get_worker().state.nthreads)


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
