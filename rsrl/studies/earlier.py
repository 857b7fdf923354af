"""The built-in tasks as release 0.1 had them, so that its runs and sweeps resume as they began."""

import tomllib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rsrl.core.checks import Info
from rsrl.studies.task import Task, load_task

_GAIT: Info = {"policy": "linear", "mean_weight": 0.5, "anneal": 0.05, "averaging": 0.3}
_TAIL: Info = {"rho": 0.01, "eval_rho": None}
_HOPPER: Info = {"steps": 40_000_000, "eval_episodes": 2000, "warmup": 0.2}
_WALKER: Info = {"steps": 30_000_000, "eval_episodes": 1000, "warmup": 0.25, "starts": 1}
_CHEETAH: Info = {"eval_episodes": 1000, "perturbation": 0.03, "mean_weight": 0.5, "fence": None}
EARLIER: dict[str, Info] = {
    "glucose": {"max_noise": 4.0, "mean_weight": 0.3},
    "half-cheetah": _TAIL | _CHEETAH,
    "hopper": _GAIT | _HOPPER | {"lr": 0.03, "perturbation": 0.05, "decay_delay": 50},
    "walker": _GAIT | _WALKER | _TAIL | {"decay_delay": 100},
}


def as_begun(task: Task, file: Path, apart_from: Collection[str] = ()) -> Task:
    """The task, with the earlier defaults that it had when that release saved it in ``file``."""
    if task.name not in EARLIER or not file.exists():
        return task
    saved = load_task(file).values()
    if "max_noise" in tomllib.loads(file.read_text(encoding="utf-8-sig")):  # it had no such key
        return task
    asked, default = task.values(), load_task(task.name).values()
    back = {
        key: value
        for key, value in EARLIER[task.name].items()
        if key not in apart_from and saved.get(key) == value and asked.get(key) == default[key]
    }
    settings = {key: back.pop(key) for key in back.keys() & vars(task.settings).keys()}
    return replace(task, settings=replace(task.settings, **settings), **back)
