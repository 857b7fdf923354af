"""What a user asks of a sweep, in arguments or in a TOML file, checked for its form."""

import math
import os
from collections.abc import Mapping
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Info, InputError, check_choice, check_count
from rsrl.core.limits import check_depth
from rsrl.studies.task import TABLES, _read, built_in_names

MOST_RUNS = 100_000  # more is surely a slip, and every run is planned in memory
COMMON = ("eval_rho", "eval_episodes", "eval_seed", "eval_importance_sampling")


class Request(NamedTuple):
    """``source`` names a task, or if ``held`` the folder of a run whose agent is only tested."""

    source: str
    held: bool
    grid: dict[str, list]
    seeds: int | list[int]
    changes: Info
    runs: int


def read_request(task: object, grid: object, seeds: object, changes: object) -> Request:
    """The arguments, laid over the sweep file if ``task`` is one."""
    if not isinstance(task, str | os.PathLike) or not task:
        raise InputError(f"the task must be a name, a file or a run's folder, got {task!r}")
    source, grid, changes = os.fspath(task), _table("grid", grid), _table("changes", changes)
    if file := _sweep_file(source):
        given = grid.keys() | changes.keys()
        grid, changes = (
            {k: v for k, v in _table(name, file.get(name)).items() if k in own or k not in given}
            | own
            for name, own in (("grid", grid), ("set", changes))
        )
        source, seeds = file["task"], file.get("seeds") if seeds is None else seeds
    held = source not in built_in_names() and Path(source).is_dir()
    for key in grid:
        _check_key(key, changes)
    values = {key: _sequence(f"the values of {key}", grid[key]) for key in grid}
    seeds = (1 if held else 5) if seeds is None else seeds
    listed = np.iterable(seeds) and not isinstance(seeds, str)
    seeds = _sequence("seeds", seeds) if listed else check_count("seeds", seeds)
    repeats = seeds if isinstance(seeds, int) else len(seeds)
    if (size := repeats * math.prod(map(len, values.values()))) > MOST_RUNS:
        raise InputError(
            f"the grid and the seeds make {size:,} runs, and a sweep holds at most "
            f"{MOST_RUNS:,}; use fewer values or seeds"
        )
    if not isinstance(seeds, int):
        seeds = [check_count("a seed", seed, 0) for seed in seeds]
        if (key := "eval_seed" if held else "seed") in changes:
            raise InputError(f"{key} cannot apply beside a list of seeds; leave it out")
        if len(set(seeds)) < len(seeds):
            raise InputError(f"the seeds {seeds} hold one twice; keep one")
    grid = {key: [_plain(key, value) for value in values[key]] for key in values}
    changes = {key: _plain(key, value) for key, value in changes.items()}
    return Request(source, held, grid, seeds, changes, size)


def _sweep_file(source: str) -> Info:
    """The file's keys; nothing if it is a task file, or no file."""
    if not source.lower().endswith(".toml"):
        return {}
    file = _read(Path(source))
    if not file.keys() & {"task", "grid"}:
        return {}
    if not isinstance(task := file.get("task"), str) or not task:
        raise InputError(f'{source} names no task; start it with a line like task = "pendulum"')
    if file["name"] == Path(source).stem:  # the reader's default, which only a task needs
        del file["name"]
    for key in file:
        check_choice(f"key of the sweep file {source}:", key, ("task", "seeds", "grid", "set"))
    beside = Path(source).parent / task
    return file | {"task": task if task in built_in_names() or not beside.exists() else str(beside)}


def _table(name: str, table: object) -> Info:
    """TOML reads ``env_args.g = ...`` as a table in a table; this makes it one key again."""
    if table is None:
        return {}
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise InputError(f"{name} must be a table of the task's keys, got {table!r}")
    check_depth(name, flat := dict(table))
    for inner in TABLES:
        if isinstance(flat.get(inner), Mapping):
            flat |= {f"{inner}.{key}": value for key, value in flat.pop(inner).items()}
    return flat


def _check_key(key: str, changes: Info) -> None:
    if key in TABLES:
        raise InputError(f"{key} is a table; put one entry in the grid, as {key}.NAME")
    if key == "seed":
        raise InputError("seed cannot be in the grid; say how many with --seeds")
    if key in COMMON:
        raise InputError(
            f"{key} cannot be in the grid, since all runs take the same test; fix it with --set"
        )
    if key in changes:
        raise InputError(f"{key} is both in the grid and set to {changes[key]!r}; keep one")


def _sequence(name: str, values: object) -> list:
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not np.iterable(values):
        raise InputError(f"{name} must be a list, got {values!r}")
    if not (listed := list(islice(values, MOST_RUNS + 1))):
        raise InputError(f"{name} are an empty list; give at least one")
    if len(listed) > MOST_RUNS:
        raise InputError(f"{name} are too many: a sweep holds at most {MOST_RUNS:,} runs")
    return listed


def _plain(key: str, value: object) -> object:
    """A value as a task file would hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_plain(key, part) for part in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(key, part) for name, part in value.items()}
    raise InputError(
        f"{key} cannot be {value!r}; a task holds numbers, text, truth values and lists of them"
    )
