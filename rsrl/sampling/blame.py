"""Telling an environment that cannot take extreme draws from a fault in rsrl itself."""

import re
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path

from rsrl.core.checks import InputError
from rsrl.core.watchdog import Breakdown

PACKAGE = Path(__file__).parents[1]
SERVING = {"numpy", "scipy", "draws"}  # folders whose code raises on behalf of whoever called it


class ExtremeDraws(Exception):
    """The environment or the policy raised an error on draws far past the true ones."""


@contextmanager
def blaming(steered: bool) -> Iterator[None]:
    """While steered episodes run, raise ``ExtremeDraws`` for an error of the user's code.

    An error of rsrl's own passes through as it is, and so does any error on true draws. So does
    a simulator that exits, hangs or kills its worker, since that is no way to refuse a value.
    """
    if not steered:
        yield
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # overflows are to be expected
            yield
    except (Breakdown, BrokenExecutor):
        raise
    except Exception as error:
        if not isinstance(error, InputError) and raised_by_rsrl(error):
            raise
        raise ExtremeDraws(repr(error)) from error


def raised_by_rsrl(error: BaseException) -> bool:
    """Read from the traceback's text, which is all that comes back from a worker process."""
    cause = error.__cause__
    remote = "RemoteTraceback" in type(cause).__name__
    text = str(cause) if remote else "".join(traceback.format_tb(error.__traceback__))
    files = [Path(name) for name in re.findall(r'File "(.+)", line', text)]
    raiser = next((file for file in reversed(files) if not SERVING & set(file.parts)), PACKAGE)
    return raiser.is_relative_to(PACKAGE)
