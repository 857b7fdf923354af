"""A noise wrapper's effect on a whole batch, number for number."""

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.streams import WhiteNoise
from rsrl.envs.wrappers.noise import ActionNoise, Noise


class NoisyBatch(BatchEnv):
    """``inner`` as it would be under ``wrapper``, whose scenario takes the last columns."""

    def __init__(self, inner: BatchEnv, wrapper: Noise) -> None:
        self.inner, self._wrapper = inner, wrapper
        self._on_actions = isinstance(wrapper, ActionNoise)
        self.scenario = {**inner.scenario, **wrapper.scenario}
        self.capacity, self.survival_bonus = inner.capacity, inner.survival_bonus
        self.branches = inner.branches

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        size, own = len(self._wrapper.sigma), sum(self._wrapper.scenario.values())
        rest, z = np.hsplit(scenarios, [scenarios.shape[1] - own])
        self._z = z.copy() if own else np.zeros((len(seeds), size))
        self._white = WhiteNoise(seeds, self._wrapper.stream, size, skip=own).next
        observations = self.inner.reset(rest, seeds)
        return observations if self._on_actions else self._see(np.arange(len(seeds)), observations)

    def step(self, ids: Array, actions: Array) -> Step:
        if self._on_actions:
            return self.inner.step(ids, self._perturb(ids, actions))
        step = self.inner.step(ids, actions)
        return step._replace(observations=self._see(ids, step.observations))

    def branch(self, rows: Array, rng: np.random.Generator) -> None:
        self.inner.branch(rows, rng)
        self._z, size = self._z.take(rows, axis=0), self._z.shape[1]
        self._white = lambda ids: rng.standard_normal((len(ids), size))

    def metrics(self) -> dict[str, Array]:
        return self.inner.metrics()

    def margin(self) -> Array | None:
        return self.inner.margin()

    def qpos(self) -> Array | None:
        return self.inner.qpos()

    def close(self) -> None:
        self.inner.close()

    def _perturb(self, ids: Array, values: Array) -> Array:
        return self._wrapper.perturb(values, self._z.take(ids, axis=0), self._white(ids))

    def _see(self, ids: Array, observations: Array) -> Array:
        dtype = self._wrapper.observation_space.dtype
        return self._perturb(ids, observations).astype(dtype, copy=False)
