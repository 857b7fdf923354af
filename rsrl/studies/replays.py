"""The worst episodes that a folder keeps, so that one command runs each again."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym

from rsrl.agents import Episode, Evaluation
from rsrl.backends import codec
from rsrl.core.checks import Array, Info, InputError
from rsrl.core.files import newer_format, write_atomically
from rsrl.core.limits import load_limited
from rsrl.core.wording import spreadsheet_cell
from rsrl.episodes.recording import Recording
from rsrl.explain.labels import YES_OR_NO, Label, action_labels, observation_labels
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


def keep_in_run(folder: Path, result: Evaluation, more: Info) -> None:
    """Add the closing test's worst episodes and ``more`` figures to a locked run's record."""
    record = load_limited(folder / folders.RECORD, json.loads) | {"worst": kept_episodes(result)}
    record["result"] |= more
    write_atomically(folder / folders.RECORD, folders.as_json(record))


def open_kept(folder: Path, number: int, trust: sources.Trust, of_cause: bool = False) -> Kept:
    """One of the worst episodes on an audit's page or a run's; or a typical one of a cause there.

    Raises:
        InputError: the folder keeps no such episode, is damaged, or needs more trust.
    """
    of_run = sources.is_run(folder)
    path = folder / (folders.RECORD if of_run else AUDIT)
    with _reading(path) as record:
        task = sources.task_of_run(folder) if of_run else task_from_toml(record["task"], path)
        source = str(folder if of_run else record["source"])
        kept = record.get("typical" if of_cause else "worst", ())
        episodes = {
            i: Episode(**fields | {"episode_return": float(fields["episode_return"])})
            for i, fields in enumerate(kept, start=1)
        }
        if not of_cause and (fields := (record.get("fault") or {}).get("episode")):
            episodes[FAULT_EPISODE] = Episode(**fields | {"episode_return": math.nan})
    if of_cause and not episodes:
        raise InputError(f"{folder} keeps no causes; pass --episode 1 for its worst episode")
    if not episodes:
        raise InputError(f"{folder} keeps no episodes; `rsrl audit {folder}` finds some")
    if number not in episodes:
        flag = "--cause" if of_cause else "--episode"
        raise InputError(f"{flag} must be from {min(episodes)} to {max(episodes)}, got {number}")
    trust.check_task("run" if of_run else "audit", task)
    trust.check_policy("this audit's policy", source)
    return Kept(task, sources.open_policy(source, task, trust), episodes[number])


class Audited(NamedTuple):
    """What an audit's folder says of its policy and its budget."""

    task: Task
    source: str
    stochastic: bool
    episodes: int


def read_audit(folder: Path) -> Audited:
    with _reading(path := folder / AUDIT) as record:
        task, drew = task_from_toml(record["task"], path), not record.get("deterministic", True)
        return Audited(task, str(record["source"]), drew, int(record["episodes"]))


@contextmanager
def _reading(path: Path) -> Iterator[Info]:
    """The record of an audit or a run. Whatever is missing from it counts as damage."""
    if not path.is_file():
        raise InputError(f"there is no {path}; pass a folder of `rsrl audit` or `rsrl train`")
    try:
        record = load_limited(path, json.loads)
        if path.name == AUDIT and record["format"] > FORMAT:
            raise newer_format(path, record["format"], FORMAT)
        yield record
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not rsrl's; run the audit again") from None


def steps_table(env: gym.Env, steps: Recording, failed_at: int) -> str:
    """CSV with a row for the reset and for each step.

    A row holds what the policy then saw, what it did next, and the reward for that. ``failed`` and
    ``info`` belong with the observation. Entries that have names are given again under those.
    """
    seen, done = (
        x.reshape(len(x), -1) for x in map(codec.stacked, (steps.observations, steps.actions))
    )
    columns: list[tuple[str, Sequence]] = [("step", range(len(seen)))]
    named: list[tuple[str, Sequence]] = []
    for kind, values, labels in (
        ("observation", seen, observation_labels(env)),
        ("action", done, action_labels(env)),
    ):
        columns += [(f"{kind}_{i}", list(column)) for i, column in enumerate(values.T)]
        pairs = zip(labels, values.T, strict=False) if len(labels) == values.shape[1] else ()
        named += [
            (f"{kind}: {x.title}", _in_units(x, column))
            for x, column in pairs
            if _has_name(x, kind)
        ]
    columns += [
        ("reward", steps.rewards),
        ("failed", [0 < failed_at == t for t in range(len(seen))]),
    ]
    fields = dict.fromkeys(key for info in steps.infos for key in info)
    named += [(f"info: {key}", ["", *(x.get(key, "") for x in steps.infos)]) for key in fields]
    names, cells = zip(*columns, *named, strict=True)
    rows = (
        [int(x) if isinstance(x, bool) else spreadsheet_cell(x) for x in row]
        for row in zip_longest(*cells, fillvalue="")
    )
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([names, *rows])
    return text.getvalue()


def _has_name(label: Label, kind: str) -> bool:
    """Whether it says more than its number does."""
    return bool(label.words) or not re.fullmatch(rf"(the )?{kind}[ \d,[\]]*", label.name)


def _in_units(label: Label, values: Array) -> list:
    if label.words and label.words != YES_OR_NO:
        return list(map(label.number, values))
    return list(values if label.factor == 1 else label.factor * values)
