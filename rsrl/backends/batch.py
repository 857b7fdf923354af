"""The batch protocol: many episodes of one environment, stepped in lockstep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rsrl.backends.step import Step
from rsrl.core.checks import Array, Info
from rsrl.draws.global_generators import GlobalGenerators
from rsrl.draws.sources import Census
from rsrl.draws.tape import Reader
from rsrl.envs.endings import Ending

if TYPE_CHECKING:  # it loads Numba
    from rsrl.backends.plants import Plant


class BatchEnv(ABC):
    """Episodes that are a deterministic function of their scenario, their seed and the actions.

    Attributes:
        scenario: the named parts of a scenario, and their sizes, in the order of its columns.
        capacity: the most episodes to run at once.
        survival_bonus: the part of each step's reward that is paid for not having failed.
        branches: whether it has ``branch``.
        room: the most episodes that branching may make.
        tape: where white noise comes from; with None, the seeds give it.
        draws: how many of a tape's columns a step reads: on an addressed tape, all in its
            table, and else as many as are known.
        kind: what simulates: ``"batched"``, ``"mujoco"`` or ``"gymnasium"``.
        obstacle: why it has no ``plant``; None if it has one.
        global_generators: their keeper, if it runs an environment that might draw from them.
    """

    scenario: Mapping[str, int]
    capacity: int
    survival_bonus: float = 0.0
    branches: bool = False
    room: int = 8192
    tape: Reader | None = None
    draws: int = 0
    kind: str = "batched"
    obstacle: str | None = "rsrl has no compiled simulator of this environment"
    global_generators: GlobalGenerators | None = None

    def use_tape(self, tape: Reader | None) -> None:
        """Set ``tape`` for the next ``reset`` and its episodes."""
        self.tape = tape

    @abstractmethod
    def reset(self, scenarios: Array, seeds: Array) -> Array:
        """Start an episode for each row, and return their flattened observations."""

    @abstractmethod
    def step(self, ids: Array, actions: Array) -> Step:
        """Step the episodes in rows ``ids``: those still running, in rising order."""

    def branch(self, rows: Array) -> None:
        """Go on with these episodes only, as rows 0, 1, and so on. One named twice is cloned."""
        raise NotImplementedError

    def plant(self) -> "Plant":
        """The running episodes, for a fused rollout to step in place."""
        raise NotImplementedError

    def infos(self, ids: Array) -> list[Info]:
        """What Gymnasium's ``step`` would have told of these episodes' last one."""
        raise NotImplementedError

    def action_masks(self, ids: Array) -> Array | None:
        """Which choices each of these episodes allows now, if the environment says."""
        return None

    def census(self) -> Census:
        """What the episodes have drawn since ``use_tape``, besides the fixed columns."""
        return Census()

    def endings(self, ids: Array) -> Array:
        """How these episodes have just ended, unless they failed: an ``Ending`` for each."""
        return np.full(len(ids), Ending.OUT_OF_TIME, int)

    def metrics(self) -> dict[str, Array]:
        """Further figures, one value per episode, once all have ended."""
        return {}

    def noiseless(self, ids: Array) -> Array | None:
        """These episodes' last observations before ``ObservationNoise``, if that changed them."""
        return None

    def margins(self, ids: Array) -> Array | None:
        """These episodes' distance from failure now, if the user has said how to tell."""
        return None

    def margin(self) -> Array | None:
        """Each episode's least distance from failure (negative: it failed), if that is known."""
        return None

    def qpos(self) -> Array | None:
        """Each episode's joint positions now, if these are a MuJoCo robot's."""
        return None

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing)
        """Release what the back end made."""


class WrappedBatch(BatchEnv):
    """Passes everything on to ``inner``, for a subclass to change a part."""

    def __init__(self, inner: BatchEnv) -> None:
        self.inner, self.scenario, self.capacity = inner, inner.scenario, inner.capacity
        self.survival_bonus, self.branches = inner.survival_bonus, inner.branches
        self.draws, self.kind, self.obstacle = inner.draws, inner.kind, inner.obstacle
        self.global_generators = inner.global_generators

    def use_tape(self, tape: Reader | None) -> None:
        self.inner.use_tape(tape)
        self.tape = tape

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        return self.inner.reset(scenarios, seeds)

    def step(self, ids: Array, actions: Array) -> Step:
        return self.inner.step(ids, actions)

    def branch(self, rows: Array) -> None:
        self.inner.branch(rows)

    def infos(self, ids: Array) -> list[Info]:
        return self.inner.infos(ids)

    def action_masks(self, ids: Array) -> Array | None:
        return self.inner.action_masks(ids)

    def census(self) -> Census:
        return self.inner.census()

    def endings(self, ids: Array) -> Array:
        return self.inner.endings(ids)

    def metrics(self) -> dict[str, Array]:
        return self.inner.metrics()

    def noiseless(self, ids: Array) -> Array | None:
        return self.inner.noiseless(ids)

    def margin(self) -> Array | None:
        return self.inner.margin()

    def qpos(self) -> Array | None:
        return self.inner.qpos()

    def close(self) -> None:
        self.inner.close()
