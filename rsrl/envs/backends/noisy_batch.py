"""A noise wrapper's effect on a whole batch, number for number."""

from functools import partial

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.streams import WhiteNoise
from rsrl.envs.tape import Reader
from rsrl.envs.wrappers.noise import ActionNoise, Noise


class NoisyBatch(BatchEnv):
    """``inner`` as it would be under ``wrapper``, whose scenario takes the last columns."""

    def __init__(self, inner: BatchEnv, wrapper: Noise) -> None:
        self.inner, self._wrapper = inner, wrapper
        self._on_actions = isinstance(wrapper, ActionNoise)
        self.scenario = {**inner.scenario, **wrapper.scenario}
        self.capacity, self.survival_bonus = inner.capacity, inner.survival_bonus
        self.branches, self.draws = inner.branches, inner.draws + len(wrapper.sigma)

    def use_tape(self, tape: Reader | None) -> None:
        self.inner.use_tape(tape)
        self.tape = tape

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        size, own = len(self._wrapper.sigma), sum(self._wrapper.scenario.values())
        rest, z = np.hsplit(scenarios, [scenarios.shape[1] - own])
        self._z = z.copy() if own else np.zeros((len(seeds), size))
        if self.tape:
            self._white = partial(self.tape.read, columns=range(self.inner.draws, self.draws))
        else:
            self._white = partial(WhiteNoise(seeds, self._wrapper.stream, size, skip=own).next)
        observations = self.inner.reset(rest, seeds)
        self._clean = np.empty((len(seeds), 0 if self._on_actions else size))
        return observations if self._on_actions else self._see(np.arange(len(seeds)), observations)

    def step(self, ids: Array, actions: Array) -> Step:
        if self._on_actions:
            return self.inner.step(ids, self._perturb(ids, actions))
        step = self.inner.step(ids, actions)
        return step._replace(observations=self._see(ids, step.observations))

    def branch(self, rows: Array) -> None:
        self.inner.branch(rows)
        self._z, self._clean = self._z.take(rows, axis=0), self._clean.take(rows, axis=0)

    def metrics(self) -> dict[str, Array]:
        return self.inner.metrics()

    def noiseless(self, ids: Array) -> Array | None:
        inner = self.inner.noiseless(ids)
        return inner if self._on_actions or inner is not None else self._clean[ids]

    def margin(self) -> Array | None:
        return self.inner.margin()

    def qpos(self) -> Array | None:
        return self.inner.qpos()

    def close(self) -> None:
        self.inner.close()

    def _perturb(self, ids: Array, values: Array) -> Array:
        return self._wrapper.perturb(values, self._z.take(ids, axis=0), self._white(ids))

    def _see(self, ids: Array, observations: Array) -> Array:
        dtype, self._clean[ids] = self._wrapper.observation_space.dtype, observations
        return self._perturb(ids, observations).astype(dtype, copy=False)
