"""Run a recorded episode again."""

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.envs.backends import codec
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.backends.choice import EnvLike
from rsrl.envs.failure import Failure
from rsrl.envs.tape import Reader
from rsrl.episodes.binding import bind
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.records import Episode, Trajectory, tape_of
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike


def replay(
    policy: PolicyLike, env: EnvLike, episode: Episode, *, failure: Failure | str | None = None
) -> Trajectory:
    """Run one of ``evaluate(...).worst`` again, and return its every step.

    With the evaluation's ``policy``, ``env`` and ``failure`` it repeats exactly. Another policy
    meets the same scenario and the same noise.
    """
    if not isinstance(episode, Episode):
        raise InputError(
            f"episode must be an Episode, got {type(episode).__name__}; pass result.worst[0]"
        )
    done, seen = record(policy, env, episode, failure)
    return Trajectory(
        float(done.returns[0]),
        bool(done.failed[0]),
        int(done.steps[0]),
        np.array(seen.observations),
        codec.stacked(seen.actions),
        np.array(seen.rewards),
        {name: float(values[0]) for name, values in done.metrics.items()},
    )


def record(
    policy: PolicyLike, env: EnvLike, episode: Episode, failure: Failure | str | None
) -> tuple[Episodes, "Recorder"]:
    simulator = Simulator(env, 1, failure, measuring=True)
    bound = bind(policy, simulator, episode.deterministic)
    simulator.batch = recorder = Recorder(simulator.batch)
    try:
        return bound.run(simulator, tape_of(episode, recorder.scenario)), recorder
    finally:
        simulator.close()


class Recorder(BatchEnv):
    """Passes one episode through, and writes down its steps."""

    capacity = 1

    def __init__(self, inner: BatchEnv) -> None:
        self._inner, self.scenario = inner, inner.scenario
        self.observations: list[Array] = []
        self.actions: list[Array] = []
        self.rewards: list[float] = []
        self.positions: list[Array] = []  # a batched robot's

    def use_tape(self, tape: Reader | None) -> None:
        self._inner.use_tape(tape)

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        observations = self._inner.reset(scenarios, seeds)
        self._note(observations)
        return observations

    def step(self, ids: Array, actions: Array) -> Step:
        self.actions.append(actions.copy()[0])
        step = self._inner.step(ids, actions)
        self._note(step.observations)
        self.rewards.append(float(step.rewards[0]))
        return step

    def action_masks(self, ids: Array) -> Array | None:
        return self._inner.action_masks(ids)

    def metrics(self) -> dict[str, Array]:
        return self._inner.metrics()

    def close(self) -> None:
        self._inner.close()

    def _note(self, observations: Array) -> None:
        self.observations.append(observations[0].copy())
        if (qpos := self._inner.qpos()) is not None:
            self.positions.append(qpos[0].copy())
