"""The Gymnasium interface that both simulators share."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError, check_choice
from rsrl.draws.choices import pick
from rsrl.envs.glucose.observation import observation_space
from rsrl.envs.glucose.patients import load_cohort
from rsrl.envs.glucose.schedule import Schedule
from rsrl.envs.scenario import draw_scenario

if TYPE_CHECKING:
    from rsrl.backends.glucose.batch import GlucoseBatch

REWARDS = ("risk", "zones", "three_part")
_ONLY = np.zeros(1, np.int64)


class BaseGlucoseEnv(gym.Env):
    """A patient with type 1 diabetes, whose insulin rate in U/min is set every five minutes.

    Args:
        patient: one of ``patients.PATIENTS``; or a list of them, from which each episode draws one.
            That draw is the scenario's part ``patient``, and ``env.patient`` is the one drawn.
        days: the episode's length. It starts at 06:00.
        meals: (minutes from the start, grams) over the whole episode; by default, five each day.
        variability: scales the scenario's standard deviations and the sensor's error.
        announced: whether the pump is told of meals.
        reward: ``"risk"``, ``"zones"`` or ``"three_part"``.
    """

    def __init__(
        self,
        patient: str | Sequence[str] = "adult#001",
        days: int = 1,
        meals: Iterable[tuple[float, float]] | None = None,
        variability: float = 1.0,
        announced: bool = True,
        reward: str = "risk",
    ) -> None:
        check_choice("reward", reward, REWARDS)
        self.cohort = load_cohort(patient)
        self.patient = self.cohort[0]
        self.schedule = Schedule(days, meals, variability, announced)
        self.scenario = self.schedule.scenario | ({"patient": 1} if len(self.cohort) > 1 else {})
        self.observation_space = observation_space(*self.cohort)
        most = max(each.max_insulin for each in self.cohort)  # each pump stops at its own
        self.action_space = gym.spaces.Box(0.0, most, (1,), np.float64)
        self._reward = REWARDS.index(reward)
        self._episode: GlucoseBatch | None = None

    @abstractmethod
    def _simulator(self) -> "GlucoseBatch":
        """What runs an episode, as a batch of one."""

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        parts = draw_scenario(self.scenario, options, self.np_random)
        if "patient" in parts:
            self.patient = self.cohort[int(pick(parts.pop("patient")[0], len(self.cohort)))]
        episode = self._simulator()
        observations = episode.reset(np.concatenate(list(parts.values()))[None], _ONLY)
        self._episode = episode
        physiology = self.patient.physiology
        return observations[0], {"bg": physiology.Gpb / physiology.Vg, "failure": False}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        if self._episode is None:
            raise InputError("no episode has started; call reset() first")
        step = self._episode.step(_ONLY, action)
        terminated, truncated = bool(step.terminated[0]), bool(step.truncated[0])
        (info,) = self._episode.infos(_ONLY)
        return step.observations[0], float(step.rewards[0]), terminated, truncated, info
