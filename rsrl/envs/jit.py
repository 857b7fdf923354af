"""How the simulators are compiled."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

Record = Any  # an element of a structured array, whose fields Numba reads as attributes

# Arithmetic that may be fused and vectorised. It is cached as part of what calls it.
arithmetic = njit(error_model="numpy", fastmath={"contract", "arcp", "nsz"})


def cached(function: Callable, **options: bool) -> Callable:
    """Compile a function that Python calls, and keep the result on disk.

    Numba watches only the function's own file, and would serve an old model after a change to one
    beside it. It files the cache under the function's name, so that name takes a checksum of all.
    """
    sources = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # nowhere to write
        return njit(function, **options)
