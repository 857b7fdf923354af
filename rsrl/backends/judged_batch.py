"""The user's ``failure`` and ``margin`` functions, on a fast back end."""

import numpy as np

from rsrl.backends.batch import BatchEnv, Step, WrappedBatch
from rsrl.backends.gymnasium_batch import Margin, distance
from rsrl.core.checks import Array
from rsrl.envs.endings import Ending
from rsrl.envs.failure import FailureRule


class JudgedBatch(WrappedBatch):
    """Shows the functions each step as Gymnasium would, with a time ``limit`` that truncates."""

    def __init__(
        self, inner: BatchEnv, rule: FailureRule, margin: Margin | None, limit: int | None
    ) -> None:
        super().__init__(inner)
        self._rule, self._margin, self._limit = rule, margin, limit
        name = "failure" if rule.custom else "margin"
        self.obstacle = inner.obstacle or f"the {name} function is called at each step"

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        self._steps, self._terminated = 0, np.zeros(len(seeds), bool)
        self._margins, self._least = np.full(len(seeds), np.nan), np.full(len(seeds), np.inf)
        return self.inner.reset(scenarios, seeds)

    def step(self, ids: Array, actions: Array) -> Step:
        step, self._steps = self.inner.step(ids, actions), self._steps + 1
        seen, infos = list(step.observations.copy()), self.inner.infos(ids)
        self._terminated[ids] = step.terminated
        if self._rule.custom:
            truncated = step.truncated | (self._steps == self._limit)
            columns = (x.tolist() for x in (step.rewards, step.terminated, truncated))
            step.failed[:] = list(map(self._rule, seen, *columns, infos))
        if self._margin:
            self._margins[ids] = list(map(distance, map(self._margin, seen, infos)))
            np.fmin(self._least, self._margins, out=self._least)
        return step

    def branch(self, rows: Array) -> None:
        self.inner.branch(rows)
        self._margins, self._least = self._margins[rows], self._least[rows]
        self._terminated = self._terminated[rows]

    def endings(self, ids: Array) -> Array:
        return np.where(self._terminated[ids], Ending.TERMINATED, Ending.OUT_OF_TIME)

    def margins(self, ids: Array) -> Array | None:
        return self._margins[ids] if self._margin else None

    def margin(self) -> Array | None:
        """The back end's own is the distance from another kind of failure."""
        return self._least if self._margin else None
