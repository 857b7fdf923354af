"""How the simulators are compiled."""

import inspect
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

from rsrl.core import compiling

Record = Any  # an element of a structured array, whose fields Numba reads as attributes
PACKAGE = Path(__file__).parents[1]

# It allocates nothing, and so counts no references, for which threads would wait on each other.
# It is cached as part of what calls it.
inline = njit(error_model="numpy", forceinline=True, _nrt=False)
# The same, with arithmetic that may be fused and vectorised.
arithmetic = njit(
    error_model="numpy", forceinline=True, _nrt=False, fastmath={"contract", "arcp", "nsz"}
)


def cached(function: Callable, uses: Iterable[str] = (), **options: bool) -> Callable:
    """Compile a function that Python calls, and keep the result on disk.

    Numba watches only the function's own file, and would serve an old model after a change to
    another. It files the cache under the function's name, so that name takes a checksum of the
    files beside it, and of those in the package that match a pattern in ``uses``.
    """
    sources = [*Path(inspect.getfile(function)).parent.glob("*.py")]
    sources += [path for pattern in uses for path in PACKAGE.glob(pattern)]
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sorted(sources)))):08x}"
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:  # nowhere to write
        return njit(function, **options)


class _Announcer(event.Listener):
    """Numba tells it of each function that no cache holds."""

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("rsrl."):
            compiling.announce()

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
