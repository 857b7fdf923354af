"""The effect of rsrl's wrappers on a whole batch."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rsrl.backends import channels
from rsrl.backends.batch import BatchEnv, Step, WrappedBatch
from rsrl.backends.channels import LAYER, Channels
from rsrl.backends.plants import Plant
from rsrl.core.checks import Array
from rsrl.core.threads import Threads
from rsrl.draws.choices import pick
from rsrl.draws.streams import WhiteNoise
from rsrl.envs.scenario import split_scenario
from rsrl.envs.wrappers.disturbances import ActionDelay, Push, SensorDropout
from rsrl.envs.wrappers.noise import ActionNoise, Noise, ObservationNoise
from rsrl.envs.wrappers.parameters import ParameterNoise

_KINDS = {
    ObservationNoise: channels.OBSERVATION_NOISE,
    SensorDropout: channels.DROPOUT,
    ActionNoise: channels.ACTION_NOISE,
    ActionDelay: channels.DELAY,
    Push: channels.PUSH,
}
DRAWS_PER_THREAD = 8192


class DisturbedBatch(WrappedBatch):
    """``inner`` as it would be under ``wrappers``, which are given from the inside out.

    Their parts take the scenario's last columns. Only a robot can be pushed or varied.

    Attributes:
        channels: since the last ``reset`` or ``branch``.
    """

    def __init__(self, inner: BatchEnv, env: gym.Env, wrappers: Sequence[Any]) -> None:
        super().__init__(inner)
        self._varying = [x for x in wrappers if isinstance(x, ParameterNoise)]
        self._layers = [x for x in wrappers if not isinstance(x, ParameterNoise)]
        self._noises = [x for x in wrappers if isinstance(x, Noise)]
        self._parts = {name: size for x in wrappers for name, size in x.scenario.items()}
        self.scenario = {**inner.scenario, **self._parts}
        sigmas = np.concatenate([np.zeros(0), *(x.sigma for x in self._noises)])
        self.draws = inner.draws + len(sigmas)
        space: Any = env.action_space
        self._dtype, self._streams = env.observation_space.dtype, list[WhiteNoise]()
        low, high = (np.array(x, float).ravel() for x in (space.low, space.high))
        table, draw, inputs = np.zeros(len(self._layers), LAYER), 0, len(low)
        for row, wrapper in zip(table, self._layers, strict=True):
            row["kind"], row["draw"], row["force"] = _KINDS[type(wrapper)], draw, inputs
            for name in ("steps", "threshold", "stuck"):
                row[name] = vars(wrapper).get(f"_{name}", 0)
            draw += len(wrapper.sigma) if isinstance(wrapper, Noise) else 0
            inputs += 2 * isinstance(wrapper, Push)
        singles, none = (space.dtype == np.float32, self._dtype == np.float32), np.zeros((0, 0))
        self.channels = Channels(table, sigmas, low, high, inputs, *singles, none, none)

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        n, (rest, z) = len(seeds), np.hsplit(scenarios, [sum(self.inner.scenario.values())])
        parts = split_scenario(self._parts, z)
        if self._varying:
            values = {k: x for each in self._varying for k, x in each.drawn(parts).items()}
            self.inner.vary(values)  # type: ignore[attr-defined]
        observations = self.inner.reset(rest, seeds)
        if not self._layers:
            return observations
        memories = [self._memory(x, parts, observations) for x in self._layers]
        self.channels.layers["memory"] = np.cumsum([0, *(x.shape[1] for x in memories[:-1])])
        seen = any(isinstance(x, ObservationNoise | SensorDropout) for x in self._layers)
        clean = np.empty((n, observations.shape[1] * seen))
        self.channels = self.channels._replace(memory=np.hstack(memories), clean=clean)
        self._streams = [
            WhiteNoise(seeds, x.stream, len(x.sigma), skip=sum(x.scenario.values()))
            for x in ([] if self.tape else self._noises)
        ]
        ids = np.arange(n)
        if self.tape:
            white = self.tape.read(ids, range(self.inner.draws, self.draws))
        else:  # only observation noise draws at the reset
            drawn = [
                stream.ahead(ids, 1)[:, 0]
                if isinstance(x, ObservationNoise)
                else np.zeros((n, len(x.sigma)))
                for x, stream in zip(self._noises, self._streams, strict=True)
            ]
            white = np.hstack([np.zeros((n, 0)), *drawn])
        return self._received(ids, white, observations, first=True)

    def step(self, ids: Array, actions: Array) -> Step:
        if not self._layers:
            return self.inner.step(ids, actions)
        columns = range(self.inner.draws, self.draws)
        white = self.tape.read(ids, columns) if self.tape else self._seeded(ids, 1)[:, 0]
        white, inputs = np.ascontiguousarray(white), np.empty((len(ids), self.channels.inputs))
        inputs[:, : len(self.channels.low)] = actions
        channels.send_rows(tuple(self.channels), ids, white, inputs)
        step = self.inner.step(ids, inputs)
        return step._replace(observations=self._received(ids, white, step.observations))

    def white(self, ids: Array, steps: int, threads: Threads) -> Array:
        """The wrappers' normals of the next steps, in place of taking them: (ids, steps, draws)."""
        tape, columns = self.tape, range(self.inner.draws, self.draws)
        if not (tape and columns):
            return self._seeded(ids, steps)
        white = np.empty((len(ids), steps, len(columns)))

        def fill(rows: slice) -> None:
            white[rows] = tape.ahead(ids[rows], steps, columns)

        threads.share(fill, len(ids), DRAWS_PER_THREAD // white[0].size + 1)
        return white

    def plant(self) -> Plant:
        return self.inner.plant()

    def branch(self, rows: Array) -> None:
        self.inner.branch(rows)
        if self._layers:
            *_, memory, clean = self.channels
            self.channels = self.channels._replace(memory=memory[rows], clean=clean[rows])

    def noiseless(self, ids: Array) -> Array | None:
        return self.channels.clean[ids] if self.channels.clean.size else None

    def _seeded(self, ids: Array, steps: int) -> Array:
        drawn = (stream.ahead(ids, steps) for stream in self._streams)
        return np.concatenate([np.zeros((len(ids), steps, 0)), *drawn], axis=2)

    def _received(
        self, ids: Array, white: Array, observations: Array, first: bool = False
    ) -> Array:
        seen, white = np.array(observations, float, order="C"), np.ascontiguousarray(white)
        channels.receive_rows(tuple(self.channels), ids, white, seen, first)
        return seen.astype(self._dtype, copy=False)

    def _memory(self, wrapper: gym.Wrapper, parts: dict[str, Array], observations: Array) -> Array:
        """A wrapper's columns of the episodes' memory, as they begin."""
        n, width = observations.shape
        z = next((parts[name] for name in vars(wrapper)["scenario"]), np.zeros((n, 1)))
        if isinstance(wrapper, ObservationNoise):
            return wrapper.held * z
        if isinstance(wrapper, ActionNoise):
            return np.exp(wrapper.held * z)
        if isinstance(wrapper, ActionDelay):
            delays = wrapper.delays.start + pick(z, len(wrapper.delays))
            idle = np.clip(0, self.channels.low, self.channels.high)
            return np.hstack([delays, np.zeros((n, 1)), np.tile(idle, (n, wrapper.delays[-1]))])
        return np.zeros((n, 3 if isinstance(wrapper, Push) else 2 * width))
