"""The batch protocol: many episodes of one environment, stepped in lockstep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from rsrl.core.checks import Array
from rsrl.envs.tape import Reader


class Step(NamedTuple):
    """One step of the running episodes; every array has a row for each."""

    observations: Array  # flattened; the caller may keep it until the next step
    rewards: Array
    terminated: Array
    truncated: Array
    failed: Array  # true on any step: the episode is a failure, whether or not it ends here
    diverged: Array  # the simulation broke down; this step's numbers mean nothing


class BatchEnv(ABC):
    """Episodes that are a deterministic function of their scenario, their seed and the actions.

    Attributes:
        scenario: the named parts of a scenario, and their sizes, in the order of its columns.
        capacity: the most episodes to run at once.
        survival_bonus: the part of each step's reward that is paid for not having failed.
        branches: whether it has ``branch``.
        room: the most episodes that branching may make.
        tape: where white noise comes from; with None, the seeds give it.
        draws: how many of a tape's columns a step reads, as far as is known.
    """

    scenario: Mapping[str, int]
    capacity: int
    survival_bonus: float = 0.0
    branches: bool = False
    room: int = 8192
    tape: Reader | None = None
    draws: int = 0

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

    def action_masks(self, ids: Array) -> Array | None:
        """Which choices each of these episodes allows now, if the environment says."""
        return None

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
