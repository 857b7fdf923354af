"""How the simulator is compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

Record = Any  # an element of a structured array, whose fields Numba reads as attributes

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))

# Arithmetic that may be fused and vectorised. It is cached as part of what calls it.
arithmetic = njit(error_model="numpy", fastmath={"contract", "arcp", "nsz"})


def cached(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a function that Python calls, and keep the result on disk.

    Numba watches only the function's own file, and would serve an old model after a change to
    another. It files the cache under the function's name, so that name takes a checksum of all.
    """
    function.__qualname__ += f"_{zlib.crc32(_SOURCES):08x}"
    try:
        return njit(function, cache=True, parallel=parallel)
    except RuntimeError:  # nowhere to write
        return njit(function, parallel=parallel)
