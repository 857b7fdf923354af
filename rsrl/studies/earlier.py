"""The defaults of earlier releases, so that their runs and sweeps resume as they began."""

import tomllib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rsrl.agents.checkpoint import FILE_NAME, format_of
from rsrl.agents.settings import ON_A_BASE
from rsrl.core.checks import Info
from rsrl.studies.task import Task, built_in_names, load_task

_GAIT: Info = {"policy": "linear", "mean_weight": 0.5, "anneal": 0.05, "averaging": 0.3}
_TAIL: Info = {"rho": 0.01, "eval_rho": None}
_HOPPER: Info = {"steps": 40_000_000, "eval_episodes": 2000, "warmup": 0.2}
_WALKER: Info = {"steps": 30_000_000, "eval_episodes": 1000, "warmup": 0.25, "starts": 1}
_CHEETAH: Info = {"eval_episodes": 1000, "perturbation": 0.03, "mean_weight": 0.5, "fence": None}
_NOISE: Info = {"max_noise": 4.0}
_DOSING: Info = {"directions": 64, "scenarios": 4, "lr": 0.25}
EARLIER: dict[str, Info] = {
    "glucose": _DOSING | _NOISE | {"mean_weight": 0.3},
    "half-cheetah": _TAIL | _CHEETAH | _NOISE,
    "hopper": _GAIT | _HOPPER | {"lr": 0.03, "perturbation": 0.05, "decay_delay": 50},
    "walker": _GAIT | _WALKER | _TAIL | {"decay_delay": 100},
}
# Up to agents of format 2:
BEFORE_FORMAT_3: dict[str, Info] = {
    "hopper": {"mean_weight": 0.7},
    "glucose": _DOSING,
    "half-cheetah": _NOISE,
}
ON_A_BASE_BEFORE: Info = {"directions": 8, "scenarios": 4}


def as_begun(task: Task, file: Path, apart_from: Collection[str] = ()) -> Task:
    """The task, with the earlier defaults that it had when that release saved it in ``file``."""
    if not (file.exists() and (earlier := _earlier_defaults(task, file))):
        return task
    saved, asked = load_task(file).values(), task.values()
    default = load_task(task.name).values() if task.name in built_in_names() else ON_A_BASE
    back = {
        key: value
        for key, value in earlier.items()
        if key not in apart_from and saved.get(key) == value and asked.get(key) == default.get(key)
    }
    settings = {key: back.pop(key) for key in back.keys() & vars(task.settings).keys()}
    return replace(task, settings=replace(task.settings, **settings), **back)


def _earlier_defaults(task: Task, file: Path) -> Info:
    """Those that have changed since the release that wrote ``file``."""
    if task.name in EARLIER and "max_noise" not in tomllib.loads(file.read_text("utf-8-sig")):
        return EARLIER[task.name]  # release 0.1 had no such key
    found = BEFORE_FORMAT_3.get(task.name, {}) | (ON_A_BASE_BEFORE if task.base else {})
    agents = sorted(file.parent.rglob(FILE_NAME)) if found else []
    return found if any(format_of(agent) < 3 for agent in agents) else {}
