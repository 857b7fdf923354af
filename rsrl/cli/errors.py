"""What the command line says when something goes wrong: the user's own frames, or one line."""

import re
import sys
import sysconfig
import traceback
from concurrent.futures import BrokenExecutor
from pathlib import Path

from rsrl.core.checks import InputError
from rsrl.core.watchdog import Breakdown

_STANDARD = Path(sysconfig.get_path("stdlib"))
_SITES = ("site-packages", "dist-packages")
_FRAME = re.compile(r'^(?=  File ")', re.MULTILINE)
_LINK = re.compile(r"(\n(?:The above exception was|During handling of) .*:\n\n)")


def explain(error: Exception) -> tuple[str, int] | None:
    """A message and an exit status, or None for a fault of rsrl's, which shows whole."""
    notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, Breakdown):
        return f"{_their_traceback(error)}\nerror: {error}.{notes}".lstrip(), 1
    if theirs := _their_traceback(error):
        return f"{theirs}\nerror: your environment raised this exception.{notes}", 1
    if isinstance(error, InputError):
        return f"error: {error}{notes}", 2
    if isinstance(error, BrokenExecutor):
        advice = "it crashed, or ran out of memory; --workers 1 may show why"
        return f"error: a worker process died: {advice}{notes}", 1
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}{notes}", 1
    return None


def _their_traceback(error: Exception) -> str:
    """The chain of exceptions from the user's first frame in each; empty if there is none.

    It is cut as text, since that is all that comes back from a worker process.
    """
    text = "".join(traceback.format_exception(error))
    for note in reversed(getattr(error, "__notes__", ())):
        text = text.removesuffix(f"{note}\n")
    parts, kept = ["", *_LINK.split(text)], list[str]()
    for link, block in zip(parts[::2], parts[1::2], strict=True):
        frames = _FRAME.split(block.removesuffix('"""\n'))[1:]  # a worker's comes in quotes
        first = _first_of_theirs([frame.split('"')[1] for frame in frames])
        if first is not None:
            kept += [link * bool(kept), "Traceback (most recent call last):\n", *frames[first:]]
    return "".join(kept)


def _first_of_theirs(files: list[str]) -> int | None:
    """A file is the user's if it is not installed, or if Gymnasium called it."""
    caller = None
    for index, package in enumerate(map(_package, files)):
        if package is None:
            return index
        if caller == "gymnasium" and package not in ("rsrl", "gymnasium", "numpy", "python"):
            return index
        if package != "python":
            caller = package
    return None


def _package(file: str) -> str | None:
    path = Path(file)
    for name in ("rsrl", "gymnasium"):  # either may be a checkout
        module = sys.modules.get(name)
        if module and path.is_relative_to(module.__path__[0]):
            return name
    for parent in path.parents:
        if parent.name in _SITES or (str(parent) in sys.path and any(parent.glob("*.dist-info"))):
            return path.relative_to(parent).parts[0]
    compiled = file.startswith("<") or not path.is_absolute()  # frozen modules, and Cython's
    return "python" if compiled or path.is_relative_to(_STANDARD) else None
