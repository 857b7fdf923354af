"""Single episodes, written down so that they can be run again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rsrl.core.checks import Array, Info, InputError, check_count, check_values
from rsrl.draws.tape import RESET_DRAWS, Tapes
from rsrl.envs.scenario import split_scenario
from rsrl.episodes.outcomes import Episodes


@dataclass(frozen=True, kw_only=True)
class Episode:
    """All that fixes an episode besides the policy and the environment, and how it went.

    It holds plain data: ``Episode(**json.loads(json.dumps(asdict(episode))))`` replays the same.

    Attributes:
        seed: fixes the white noise. Below 2**48 it is the one that ``reset`` was given.
        scenario: the standard normals of each named part.
        steering: how a sampler changed the white noise, if it did: from the step ``start`` on,
            the normals of a ``window``; and after each step in ``branches``, another seed's.
        deterministic: False if the policy drew its actions.
        episode_return, failed: what the audit saw.
    """

    episode_return: float
    failed: bool
    seed: int
    scenario: Mapping[str, tuple[float, ...]] = field(repr=False, hash=False)
    deterministic: bool = True
    steering: Mapping[str, object] | None = field(default=None, repr=False, hash=False)

    @classmethod
    def of(
        cls,
        sizes: Mapping[str, int],
        episode_return: float,
        failed: bool,
        seed: int,
        z: Array,
        deterministic: bool,
    ) -> Self:
        """A record from one row of an audit's arrays."""
        return cls(
            episode_return=float(episode_return),
            failed=bool(failed),
            seed=int(seed),
            scenario={name: tuple(x.tolist()) for name, x in split_scenario(sizes, z).items()},
            deterministic=deterministic,
        )

    def row(self, sizes: Mapping[str, int]) -> Array:
        """The scenario as one vector, for an environment with these parts."""
        own = {name: len(values) for name, values in self.scenario.items()}
        if own != dict(sizes):
            raise InputError(
                f"the episode's scenario has the parts {own}, and this environment's has "
                f"{dict(sizes)}; pass the env and the failure that it was evaluated with"
            )
        parts = [check_values(f"scenario[{name!r}]", self.scenario[name]) for name in sizes]
        return np.concatenate([np.zeros(0), *parts])


def episode_of(
    sizes: Mapping[str, int], tapes: Tapes, done: Episodes, row: int, deterministic: bool
) -> Episode:
    """The record of one of these episodes; each has its tape in the same row."""
    figures = done.returns[row], done.failed[row], tapes.seeds[row], tapes.scenarios[row]
    steering: Info = {}
    if (given := ~np.isnan(tapes.windows[row])).any():
        window = tapes.windows[row, : given.any(axis=1).sum(), : given.any(axis=0).sum()]
        steering |= {"start": int(tapes.starts[row]), "window": window.tolist()}
    if tapes.branches[row]:
        steering["branches"] = list(map(list, tapes.branches[row]))
    return replace(Episode.of(sizes, *figures, deterministic), steering=steering or None)


def tape_of(episode: Episode, declared: Mapping[str, int]) -> Tapes:
    """The tape that replays a record, on an environment that declares these parts."""
    seeds, sizes = np.array([check_count("the episode's seed", episode.seed, 0)]), dict(declared)
    if RESET_DRAWS in episode.scenario:
        sizes[RESET_DRAWS] = len(episode.scenario[RESET_DRAWS])
    scenarios = episode.row(sizes)[None]
    try:
        steering: Info = dict(episode.steering or {})
        windows = np.array([steering.get("window", np.zeros((0, 0)))], float)
        tapes = Tapes.of(scenarios, seeds, int(steering.get("start", 1)), windows)
        tapes.branches[0] = tuple((int(t), int(x)) for t, x in steering.get("branches", ()))
        if windows.ndim != 3 or (steering and not tapes.taped):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError("the episode's steering is damaged; pass a record as it was") from None
    return tapes


@dataclass(frozen=True)
class Trajectory:
    """One episode, step by step.

    Attributes:
        episode_return, failed, steps: as ``evaluate`` counts them.
        observations: what the policy saw, flattened, and then the last one: ``steps + 1`` rows.
        actions: what it chose, flattened, before any action noise.
        metrics: the environment's own figures.
    """

    episode_return: float
    failed: bool
    steps: int
    observations: Array = field(repr=False, compare=False)
    actions: Array = field(repr=False, compare=False)
    rewards: Array = field(repr=False, compare=False)
    metrics: Mapping[str, float] = field(hash=False)
