"""The worst episodes that a folder keeps, so that one command runs each again."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import Episode, Evaluation, Trajectory
from rsrl.core.checks import Info, InputError
from rsrl.core.files import newer_format, write_atomically
from rsrl.core.limits import load_limited
from rsrl.policies.loading import Loaded
from rsrl.studies import folder as folders
from rsrl.studies import sources
from rsrl.studies.faults import FAULT_EPISODE
from rsrl.studies.task import Task, task_from_toml

AUDIT, FORMAT = "audit.json", 1
KEPT = 5  # enough to see a pattern, and few enough to watch


class Kept(NamedTuple):
    """An episode, and all else that it needs."""

    task: Task
    policy: Loaded
    episode: Episode


def worst_episodes(result: Evaluation) -> list[Episode]:
    """The worst failures, and then the worst of the rest if there is room."""
    return [*result.failures, *(x for x in result.worst if not x.failed)][:KEPT]


def kept_episodes(result: Evaluation) -> list[Info]:
    return [asdict(episode) for episode in worst_episodes(result)]


def keep_in_run(folder: Path, result: Evaluation) -> None:
    """Add the closing test's worst episodes to a run's record, under the run's lock."""
    record = load_limited(folder / folders.RECORD, json.loads) | {"worst": kept_episodes(result)}
    write_atomically(folder / folders.RECORD, folders.as_json(record))


def open_kept(folder: Path, number: int, trust: sources.Trust) -> Kept:
    """An episode of an audit's page or of a run's, by its number there.

    Raises:
        InputError: the folder keeps no such episode, is damaged, or needs more trust.
    """
    of_run = sources.is_run(folder)
    path = folder / (folders.RECORD if of_run else AUDIT)
    if not path.is_file():
        raise InputError(f"there is no {path}; pass a folder of `rsrl audit` or `rsrl train`")
    try:
        record = load_limited(path, json.loads)
        if not of_run and record["format"] > FORMAT:
            raise newer_format(path, record["format"], FORMAT)
        task = sources.task_of_run(folder) if of_run else task_from_toml(record["task"], path)
        source = str(folder if of_run else record["source"])
        episodes = {
            i: Episode(**fields | {"episode_return": float(fields["episode_return"])})
            for i, fields in enumerate(record.get("worst", ()), start=1)
        }
        if fields := (record.get("fault") or {}).get("episode"):
            episodes[FAULT_EPISODE] = Episode(**fields | {"episode_return": math.nan})
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not rsrl's; run the audit again") from None
    if not episodes:
        raise InputError(f"{folder} keeps no episodes; `rsrl audit {folder}` finds some")
    if number not in episodes:
        raise InputError(f"--episode must be from {min(episodes)} to {max(episodes)}, got {number}")
    trust.check_task("run" if of_run else "audit", task)
    trust.check_policy("this audit's policy", source)
    return Kept(task, sources.open_policy(source, task, trust), episodes[number])


def steps_table(steps: Trajectory) -> str:
    """CSV with a row per step: what the policy saw, what it did, and its reward."""
    seen, done = (x.reshape(len(x), -1) for x in (steps.observations, steps.actions))
    names = [f"observation_{i}" for i in range(seen.shape[1])]
    names += [f"action_{i}" for i in range(done.shape[1])]
    rows = [[*x, *y, z] for x, y, z in zip(seen, done, steps.rewards, strict=False)]
    rows.append([*seen[-1], *[""] * (done.shape[1] + 1)])  # where it ended
    lines = [",".join(map(str, [t, *row])) for t, row in enumerate(rows)]
    return "\n".join([",".join(["step", *names, "reward"]), *lines, ""])
