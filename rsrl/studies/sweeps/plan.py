"""Every setting of a sweep as a task, all checked before any run starts."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import CVaRSPSA
from rsrl.agents.agent import design_of
from rsrl.agents.settings import Settings
from rsrl.core.checks import Info, InputError
from rsrl.policies import spaces
from rsrl.studies.run import Run, base_of
from rsrl.studies.sources import Trust, env_maker, open_policy
from rsrl.studies.sweeps.job import RUN_FILES
from rsrl.studies.sweeps.request import COMMON, Request
from rsrl.studies.sweeps.results import COLUMNS, label
from rsrl.studies.task import TRAINING_KEYS, Task, flat, load_task

ENOUGH_IN_TAIL = 100  # with this many test episodes in the tail, Monte Carlo is enough
_WORDS = {"name", "description"}
_ONLY_TRAINING = TRAINING_KEYS - {"base"}
_HELD = "An agent that was trained under another task, and only tested under this one."


class Cell(NamedTuple):
    """One run: its value of each of the grid's keys, its seed, and the task that they make."""

    setting: Info
    seed: int
    task: Task


@dataclass(frozen=True)
class Plan:
    """``agent`` holds the files of the run whose agent is held fixed; else it is empty."""

    keys: tuple[str, ...]
    tasks: list[Task]
    seeds: list[int]
    agent: dict[str, bytes]

    @property
    def seed_key(self) -> str:
        return "eval_seed" if self.agent else "seed"

    def __len__(self) -> int:
        return len(self.tasks) * len(self.seeds)

    def cells(self) -> Iterator[Cell]:
        """Seed by seed, so that a sweep cut short has something of every setting."""
        for seed, task in product(self.seeds, self.tasks):
            values, change = flat(task), Info({self.seed_key: seed})
            setting = {key: values[full_key(key, values)] for key in self.keys}
            yield Cell(setting, seed, replace(task, **change))

    @property
    def trains(self) -> bool:
        return not self.agent and any(map(_trains, self.tasks))

    def base_cells(self) -> list[Cell]:
        """Each base that is hardened, untrained, in each of the grid's environments."""
        cells: dict[str, Cell] = {}
        given = {_tested(task) for task in self.tasks if not _trains(task)}
        for cell in islice(self.cells(), len(self.tasks) * self.trains):
            if cell.task.base and (name := _tested(cell.task)) not in given:
                setting = {k: x for k, x in cell.setting.items() if k not in _ONLY_TRAINING}
                budget: Info = {"steps": 0, "iterations": None, "seconds": None}
                task = replace(cell.task, **budget, seed=0, settings=Settings())
                cells.setdefault(name, Cell(setting, 0, task))
        return list(cells.values())


def _trains(task: Task) -> bool:
    return bool(task.seconds or (task.steps if task.iterations is None else task.iterations))


def _tested(task: Task) -> str:
    """All that its test depends on, until it has trained."""
    return canonical({key: x for key, x in flat(task).items() if key not in _ONLY_TRAINING})


def make_plan(request: Request, allow_import: bool) -> Plan:
    source, changes, held, files = request.source, dict(request.changes), None, {}
    if request.held:
        folder = Path(source)
        held = Run.open(folder, allow_import=allow_import)
        files = {x: (folder / x).read_bytes() for x in reversed(RUN_FILES) if x != "task.toml"}
        source, changes = str(folder / "task.toml"), {"description": _HELD} | changes
        for key in sorted(TRAINING_KEYS & {*request.grid, *request.changes}):
            raise InputError(
                f"{key} cannot apply to the trained agent in {folder}; vary its environment, "
                f"or train anew with `rsrl sweep {source}`"
            )
    elif allow_import:
        raise InputError("--allow-import applies only to a run's folder; leave it out")

    grid = request.grid
    first = {key: values[0] for key, values in grid.items()}
    base = load_task(source, changes | {key: first[key] for key in first if key != "rho"})
    changes = _common_test(base, grid.get("max_failure_rate", [])) | changes
    _check_keys(list(grid), changes, flat(base))
    checked: set[str] = set()

    def task_of(setting: Info) -> Task:
        task = load_task(source, {**changes, **setting})
        _check_environment(task, setting, held, checked)
        return task

    for key, values in grid.items():  # value by value first: that finds most mistakes at once
        seen = set()
        for value in values:
            if (task := canonical(flat(task_of(first | {key: value})))) in seen:
                raise InputError(f"the grid has {label({key: value})} twice; keep one")
            seen.add(task)
    tasks = [task_of(dict(zip(grid, values, strict=True))) for values in product(*grid.values())]
    start, seeds = base.eval_seed if held else base.seed, request.seeds
    seeds = list(range(start, start + seeds)) if isinstance(seeds, int) else seeds
    return Plan(tuple(grid), tasks, seeds, files)


def full_key(key: str, values: Info) -> str:
    """``patient`` is short for ``env_args.patient``."""
    return f"env_args.{key}" if key not in values and f"env_args.{key}" in values else key


def canonical(value: object) -> str:
    """Text that is equal for equal values: 1 and 1.0 are, and 1 and true are not."""

    def number(text: str) -> float:
        return int(real) if (real := float(text)).is_integer() else real

    plain = json.loads(json.dumps(value, default=str), parse_float=number)
    return json.dumps(plain, sort_keys=True)


def _common_test(base: Task, limits: Iterable[object]) -> Info:
    """One rho for all runs, and the very same episodes unless the tail is too rare for that."""
    rho = base.eval_rho or base.settings.rho
    rates = [x for x in (rho, base.settings.max_failure_rate, *limits) if isinstance(x, float)]
    plain = min(rates, default=rho) * base.eval_episodes >= ENOUGH_IN_TAIL
    return {"eval_rho": rho} | ({"eval_importance_sampling": False} if plain else {})


def _check_keys(keys: list[str], changes: Info, values: Info) -> None:
    names = [full_key(key, values) for key in (*keys, *changes)]
    for key, name in zip(keys, names, strict=False):
        if names.count(name) > 1:
            raise InputError(f"{name} is given twice, under two names; keep one")
        if key in COLUMNS:
            raise InputError(f"{key} is also a column of the results; write env_args.{key}")


def _check_environment(task: Task, setting: Info, held: Run | None, checked: set[str]) -> None:
    """Make each distinct environment once, and see that the policy fits it."""
    others = {*TRAINING_KEYS, *_WORDS, *COMMON} - {"policy", "base"}
    if (name := canonical({k: v for k, v in flat(task).items() if k not in others})) in checked:
        return
    checked.add(name)
    try:
        base = base_of(held) if held else None
        if task.base and not held:
            base = open_policy(task.base, task, Trust())
        with env_maker(task, base)() as env:
            if held:
                spaces.check_fit(design_of(held.agent)[1], env)
            else:
                CVaRSPSA(env, seed=0, workers=1, policy=task.settings.policy)
    except (ValueError, TypeError, LookupError, AssertionError) as error:  # a refusal of a value
        if not setting:
            raise
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"with {label(setting)}: {kind}{error}") from None
