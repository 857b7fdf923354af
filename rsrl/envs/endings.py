"""The ways in which an episode can end, and what an ending means in the tasks that rsrl knows."""

from enum import IntEnum
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Info

CRASH_REWARD = CLIFF_REWARD = -100.0
LOST_HAND_REWARD = -1.0
ONLY_DIVERGENCE = "the simulation diverges, and never otherwise"


class Ending(IntEnum):
    """How an episode ended."""

    OUT_OF_TIME = 0
    TERMINATED = 1  # for a reason that is known to be no failure
    SUCCEEDED = 2
    UNEXPLAINED = 3  # it terminated, and the rule cannot tell why
    FAILED = 4


class Endings(NamedTuple):
    """How some episodes ended.

    Attributes:
        counts: for each ``Ending``.
        shortest, longest: in steps, among the episodes that were truncated and did not fail.
    """

    counts: tuple[int, ...] = (0,) * len(Ending)
    shortest: float = np.inf
    longest: float = 0

    @classmethod
    def of(cls, endings: np.ndarray, failed: np.ndarray, steps: np.ndarray) -> "Endings":
        endings = np.where(failed, Ending.FAILED, endings)
        counts = np.bincount(endings, minlength=len(Ending))
        lengths = steps[endings == Ending.OUT_OF_TIME]
        if not len(lengths):
            return cls(tuple(counts.tolist()))
        return cls(tuple(counts.tolist()), int(lengths.min()), int(lengths.max()))

    def merged(self, other: "Endings") -> "Endings":
        counts = tuple(a + b for a, b in zip(self.counts, other.counts, strict=True))
        return Endings(counts, min(self.shortest, other.shortest), max(self.longest, other.longest))

    def table(self) -> dict[str, int]:
        """The counts by name, as results give them."""
        counts = self.counts
        return {
            "failed": counts[Ending.FAILED],
            "succeeded": counts[Ending.SUCCEEDED],
            "terminated": counts[Ending.TERMINATED] + counts[Ending.UNEXPLAINED],
            "out_of_time": counts[Ending.OUT_OF_TIME],
        }


class KnownEnding(NamedTuple):
    """How an environment that reports nothing fails: with a reward this low, on such a step.

    ``otherwise`` is what a termination with a higher reward means.
    """

    description: str
    highest_reward: float = np.inf
    terminal: bool = True
    otherwise: Ending = Ending.SUCCEEDED


def home_of(layer: gym.Env) -> str:
    """The module that defines its ``step``; a subclass that only sets things up is known too."""
    return str(getattr(vars(layer).get("step", type(layer).step), "__module__", ""))


FALLS = KnownEnding("the robot falls, which terminates the episode")
GOAL = KnownEnding(f"{ONLY_DIVERGENCE} (termination is success here)", -np.inf)
_ENDLESS = KnownEnding(f"{ONLY_DIVERGENCE} (this task never terminates)")
_ENDINGS = {
    "acrobot": GOAL,
    "continuous_mountain_car": GOAL,
    "mountain_car": GOAL,
    "taxi": GOAL,
    "cartpole": KnownEnding("the pole falls or the cart leaves the track"),
    "lunar_lander": KnownEnding("the lander crashes or leaves the screen", CRASH_REWARD),
    "bipedal_walker": KnownEnding("the walker falls or backs off the course", CRASH_REWARD),
    "car_racing": KnownEnding("the car leaves the playing field", CRASH_REWARD),
    "blackjack": KnownEnding("the hand is lost", LOST_HAND_REWARD, otherwise=Ending.TERMINATED),
    "cliffwalking": KnownEnding("the walker steps off the cliff", CLIFF_REWARD, terminal=False),
    **dict.fromkeys(["ant", "hopper", "humanoid", "walker2d"], FALLS),
    **dict.fromkeys(["inverted_pendulum", "inverted_double_pendulum"], FALLS),
    **dict.fromkeys(["half_cheetah", "humanoidstandup", "pusher", "reacher", "swimmer"], _ENDLESS),
    **dict.fromkeys(["pendulum", "portfolio"], _ENDLESS),
}


def known_ending(core: gym.Env) -> KnownEnding | None:
    """How this environment fails, if it is one of Gymnasium's or of rsrl's."""
    if not (home := home_of(core)).startswith(("gymnasium.envs.", "rsrl.envs.")):
        return None
    name = home.rpartition(".")[2].partition("_v")[0]
    if name == "frozen_lake":
        return _lake_ending(vars(core))
    if getattr(core, "_terminate_when_unhealthy", True) is False:
        return _ENDLESS
    return _ENDINGS.get(name)


def _lake_ending(lake: Info) -> KnownEnding | None:
    """A hole is told from the goal by its reward, which the user may have chosen."""
    paid = {
        lake["desc"].flat[after]: reward
        for before, actions in lake["P"].items()
        for outcomes in actions.values()
        for _, after, reward, _ in outcomes
        if after != before
    }
    hole = paid.get(b"H", -np.inf)
    if hole >= paid.get(b"G", np.inf):
        return None
    return KnownEnding("the walker falls into a hole", hole)
