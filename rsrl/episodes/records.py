"""Single episodes, written down so that they can be run again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rsrl.core.checks import Array, InputError, check_values
from rsrl.envs.scenario import split_scenario


@dataclass(frozen=True, kw_only=True)
class Episode:
    """All that fixes an episode besides the policy and the environment, and how it went.

    It holds plain data: ``Episode(**json.loads(json.dumps(asdict(episode))))`` replays the same.

    Attributes:
        seed: fixes the white noise.
        scenario: the standard normals of each named part.
        deterministic: False if the policy drew its actions.
        episode_return, failed: what the audit saw.
    """

    episode_return: float
    failed: bool
    seed: int
    scenario: Mapping[str, tuple[float, ...]] = field(repr=False, hash=False)
    deterministic: bool = True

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
