"""Many episodes of ``rsrl/Portfolio-v0``, behind the batch protocol."""

from typing import Protocol

import numpy as np

from rsrl.backends.batch import BatchEnv, Step
from rsrl.core.checks import Array, Info


class Portfolio(Protocol):
    """What the batch needs of a `PortfolioEnv`."""

    returns: Array
    window: int
    periods: int
    scenario: dict[str, int]

    def start_rows(self, z: Array) -> Array: ...

    def past(self, rows: Array) -> Array: ...

    def weights(self, actions: Array) -> Array: ...


class PortfolioBatch(BatchEnv):
    """Many episodes of a `PortfolioEnv` at once."""

    def __init__(self, env: Portfolio) -> None:
        self._env, self.scenario = env, env.scenario
        self.capacity = max(1, min(4096, 2**20 // (env.window * env.returns.shape[1])))

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        self._now = self._env.start_rows(scenarios[:, 0])
        self._end = self._now + self._env.periods
        return self._env.past(self._now).reshape(len(seeds), -1)

    def step(self, ids: Array, actions: Array) -> Step:
        self._weights = self._env.weights(actions)
        self._gains = np.einsum("ij,ij->i", self._weights, self._env.returns[self._now[ids]])
        self._now[ids] += 1
        observations = self._env.past(self._now[ids]).reshape(len(ids), -1)
        never, over = np.zeros(len(ids), bool), self._now[ids] == self._end[ids]
        return Step(observations, np.log1p(self._gains), never, over, never, never)

    def infos(self, ids: Array) -> list[Info]:
        rows = zip((self._now[ids] - 1).tolist(), self._weights, self._gains.tolist(), strict=True)
        return [{"row": row, "weights": weights, "return": gain} for row, weights, gain in rows]
