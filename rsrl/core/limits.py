"""The most that rsrl takes on. Each limit is far above real use, and is checked before any work."""

import io
import os
import re
import tomllib
import zipfile
from collections.abc import Callable
from typing import TypeVar

from rsrl.core.checks import LimitError, check_count

MAX_EPISODES = 10**9  # of an audit, which keeps a few numbers for each
MAX_STEPS = 10**11  # or iterations, or calls of a loss: over a day at a million a second
MAX_BATCH = 10**7  # episodes of one iteration, which are in memory together
MAX_SIZE = 10**6  # a loss's inputs, or a sampler's components
MAX_DAYS = 10**4  # of one glucose episode, whose meals are drawn at its start
MAX_NOISE = 8.0  # times an environment's own, that training may raise it to
MAX_WORKERS = 1024  # processes or threads: more than a machine has cores
MAX_FILE = 500 * 10**6  # bytes of a table or an agent, packed or not: it is read into memory
MAX_MODEL = 2 * 10**9  # bytes of another library's policy: about the most that ONNX can write
MAX_DOCUMENT = 100 * 10**6  # bytes of TOML, JSON or YAML, which take ten times that once parsed
MAX_LINE = 10**7  # bytes of a table's line, which is split into cells at once
MAX_COLUMNS = 20_000  # of a table; Excel allows 16,384
MAX_ROWS = 2**20  # of a sheet, as in Excel
MAX_CELLS = 2 * 10**7  # of a sheet, arrays or a JSON log: as text, they fill the largest file
MAX_DEPTH = 32  # lists or tables in one another; Python's own stack ends at a few hundred

# tomllib takes quadratic time and memory over a key with very many dots.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(f"(?:{_KEY_PART}){{{2 * MAX_DEPTH}}}")
T = TypeVar("T")


def check_limit(name: str, size: int, most: int, unit: str) -> None:
    """Refuse something that has more than ``most`` bytes, cells or the like."""
    if size > most:
        raise LimitError(f"{name} is over the limit of {most:,} {unit}; use a smaller one")


def check_episodes(episodes: object) -> int:
    """Return an audit's number of episodes."""
    return check_count("episodes", episodes, 2, MAX_EPISODES)


def check_depth(name: str, value: object) -> None:
    """Refuse lists or tables that are nested too deeply, or that hold themselves."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        if not (nested := {id(x): x for x in level if isinstance(x, dict | list | tuple)}):
            return
        level = [y for x in nested.values() for y in (x.values() if isinstance(x, dict) else x)]
    raise _too_deep(name)


def check_lines(text: bytes) -> None:
    """Refuse text that has too long a line."""
    start = 0
    while len(text) - start > MAX_LINE:
        end = max(text.rfind(mark, start, start + MAX_LINE + 1) for mark in (b"\n", b"\r"))
        check_limit("a line", len(text) if end < 0 else 0, MAX_LINE, "bytes")
        start = end + 1


def check_shape(name: str, rows: int, columns: int, most_rows: int = MAX_CELLS) -> None:
    """Refuse a table that is too large to be written out as text."""
    check_limit(name, rows * columns, MAX_CELLS, "cells")
    check_limit(name, rows, most_rows, "rows")


def check_archive(name: str, content: bytes) -> None:
    """Refuse a zip file that unpacks to too much. Python reads no member past its stated size."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_limit(name, size, MAX_FILE, "bytes once unpacked")


def read_limited(path: str | os.PathLike[str], most: int, name: str | None = None) -> bytes:
    """Return a file's content, if it has at most ``most`` bytes."""
    name, size = name or os.fspath(path), os.stat(path).st_size
    check_limit(name, size, most, "bytes")
    with open(path, "rb") as file:
        content = file.read() if size else file.read(most + 1)  # a pipe has no size
    check_limit(name, len(content), most, "bytes")
    return content


def parse_limited(name: str, loads: Callable[..., T], text: str | bytes) -> T:
    """Call a parser such as ``json.loads``, within the limits of size and depth."""
    check_limit(name, len(text), MAX_DOCUMENT, "bytes")
    if loads is tomllib.loads and _LONG_KEY.search(str(text)):
        raise _too_deep(name)
    try:
        value = loads(text)
    except RecursionError:
        raise _too_deep(name) from None
    check_depth(name, value)
    return value


def load_limited(path: str | os.PathLike[str], loads: Callable[..., T]) -> T:
    """Read a file, and parse it as `parse_limited` does."""
    return parse_limited(os.fspath(path), loads, read_limited(path, MAX_DOCUMENT))


def _too_deep(name: str) -> LimitError:
    return LimitError(f"{name} is nested over the limit of {MAX_DEPTH} levels; flatten it")
