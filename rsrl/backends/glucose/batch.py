"""Many days of one patient, behind the batch protocol."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from rsrl.backends.batch import BatchEnv, Step
from rsrl.backends.glucose import kernel
from rsrl.backends.plants import Plant
from rsrl.core.checks import Array, Info, InputError
from rsrl.core.executor import count_workers
from rsrl.core.threads import Threads
from rsrl.envs.glucose import metrics, observation
from rsrl.envs.glucose.model import LANES, fasting_bodies
from rsrl.envs.glucose.patients import Patient
from rsrl.envs.glucose.rewards import worst_reward
from rsrl.envs.glucose.schedule import Conditions, Schedule
from rsrl.envs.glucose.units import DAY_STEPS, FATAL_HIGH, VERY_LOW

CAPACITY_DAYS = 8192  # about 70 MB
EPISODES_PER_THREAD = 1024  # with fewer, waking a thread costs more than it saves
PART = 512  # episodes whose days fit in a core's cache
T = TypeVar("T")


class GlucoseBatch(BatchEnv):
    """Episodes of ``GlucoseEnv``. The scenario holds all their randomness, so seeds do nothing.

    Attributes:
        conditions: the meals as eaten and announced, sensitivity and sensor error, since ``reset``.
    """

    conditions: Conditions
    obstacle = None

    def __init__(
        self, patient: Patient, schedule: Schedule, reward: int, threads: int | None
    ) -> None:
        self._threads = Threads(count_workers(threads, "threads"))
        self._patient, self._schedule, self._reward = patient, schedule, reward
        self._started: kernel.Run | None = None
        self.scenario = dict(schedule.scenario)
        self.capacity = max(1, CAPACITY_DAYS * DAY_STEPS // schedule.steps)

    @property
    def bg(self) -> Array:
        """Glucose in mg/dL, (episodes, steps). A fatal value is held; steps not run are NaN."""
        return self._run.bg.T

    @property
    def insulin(self) -> Array:
        """Delivered insulin in U/min, (episodes, steps): 0 after death, NaN in steps not run."""
        return self._run.insulin.T

    @property
    def _run(self) -> kernel.Run:
        if self._started is None:
            raise InputError("no episode has started; call reset() first")
        return self._started

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        patient, steps = self._patient, self._schedule.steps
        days = self._in_parts(self._schedule.conditions, self._schedule.checked(scenarios))
        self.conditions = day = Conditions(*map(np.concatenate, zip(*days, strict=True)))
        n = len(day.sensitivity)
        meals = np.empty(day.meal_minutes.shape, kernel.MEAL)
        meals["minute"], meals["grams"] = day.meal_minutes, day.meal_grams
        meals["announced"] = day.announced_grams
        self._started = kernel.Run(
            bodies=fasting_bodies(patient.physiology, day.sensitivity),
            episodes=np.zeros(n, kernel.EPISODE),
            meals=np.take_along_axis(meals, np.argsort(day.meal_minutes, kind="stable"), axis=1),
            sensor_error=np.ascontiguousarray(day.sensor_error.T),
            bg=np.full((steps, n), np.nan),
            insulin=np.full((steps, n), np.nan),
            basal=patient.basal,
            max_insulin=patient.max_insulin,
            reward=self._reward,
            worst_reward=worst_reward(self._reward, patient.max_insulin),
        )
        observations = np.empty((n, observation.SIZE))
        kernel.start(self._started, observations)
        return observations

    def step(self, ids: Array, actions: Array) -> Step:
        ids = np.ascontiguousarray(ids, dtype=np.int64)
        self._dose(ids, actions)
        self._advance(ids, out := Step.blank(len(ids), observation.SIZE))
        return out

    def plant(self) -> Plant:
        state = kernel.Patients(self._patient.physiology, self._run)
        return Plant(state, self._threads, LANES, EPISODES_PER_THREAD)

    def infos(self, ids: Array) -> list[Info]:
        episodes = self._run.episodes[ids]
        bg = self._run.bg[episodes["steps"] - 1, ids].tolist()
        infos: list[Info] = [{"bg": x, "failure": x < VERY_LOW or x > FATAL_HIGH} for x in bg]
        if len(over := np.flatnonzero(episodes["ended"])):
            figures = {k: x.tolist() for k, x in metrics.summarize(self.bg[ids[over]]).items()}
            for k, row in enumerate(over):
                infos[row]["metrics"] = {name: values[k] for name, values in figures.items()}
        return infos

    def metrics(self) -> dict[str, Array]:
        parts = self._in_parts(metrics.summarize, self.bg)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def margin(self) -> Array:
        return metrics.margin(self.bg)

    def _in_parts(self, work: Callable[[Array], T], rows: Array) -> list[T]:
        return self._threads.map(lambda part: work(rows[part]), len(rows), PART)

    def _dose(self, ids: Array, actions: Array) -> None:
        try:
            rates = np.ascontiguousarray(actions, dtype=float).reshape(len(ids))
        except (TypeError, ValueError):
            raise InputError(
                f"an action must be one insulin rate in U/min, got {actions!r} "
                f"for {len(ids)} episode(s)"
            ) from None
        row = kernel.dose(self._run, ids, rates)
        if row < 0:
            return
        if not 0 <= rates[row] < np.inf:
            raise InputError(
                f"insulin must be a finite rate of at least 0 U/min, got {rates[row]}; "
                f"clip it to [0, {self._patient.max_insulin:g}]"
            )
        raise InputError(
            f"episode {ids[row]} has ended or is out of order; "
            "call reset(), or step only running episodes, in rising order"
        )

    def close(self) -> None:
        self._threads.close()

    def _advance(self, ids: Array, out: Step) -> None:
        run, physiology = self._run, self._patient.physiology
        self._threads.share(
            lambda part: kernel.advance(physiology, run, ids, part.start, part.stop, out),
            len(run.bodies),
            EPISODES_PER_THREAD // LANES,
        )
