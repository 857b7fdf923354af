"""Run a recorded episode again."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from rsrl.backends import codec
from rsrl.backends.batch import BatchEnv, Step, WrappedBatch
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Array, InputError
from rsrl.draws.tape import RESET_DRAWS
from rsrl.envs.failure import Failure
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.disturbances import Push
from rsrl.envs.wrappers.parameters import ParameterNoise
from rsrl.envs.wrappers.switches import Disturbance, switched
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
    """Replay an episode on the back end that it came from, as far as the record tells."""
    with closing(Simulator(env, 1, failure, measuring=True)) as simulator:
        parts = (x for name, x in episode.scenario.items() if name != RESET_DRAWS)
        simulator.match(sum(map(len, parts)))
        bound = bind(policy, simulator, episode.deterministic)
        revised = [x for x in layers(simulator.env) if isinstance(x, Push | ParameterNoise)]

        def attempt(revision: int) -> tuple[Episodes, Recorder]:
            batch = simulator.batch
            simulator.batch = recorder = Recorder(batch)
            with ExitStack() as stack:
                stack.callback(setattr, simulator, "batch", batch)
                for wrapper in revised:
                    stack.enter_context(switched(wrapper, {"revision": revision}))
                tape = tape_of(episode, recorder.scenario, recorder.draws)
                return bound.run(simulator, tape), recorder

        def attempts() -> Iterator[tuple[Episodes, Recorder]]:
            yield attempt(episode.revision)
            if revised and episode.revision != Disturbance.revision:  # it may be made by hand
                yield attempt(Disturbance.revision)
            if simulator.on_mujoco():
                yield attempt(episode.revision)

        made = []
        for done, recorder in attempts():
            if done.returns[0] == episode.episode_return:
                return done, recorder
            made.append((done, recorder))
        return made[0]


class Recorder(WrappedBatch):
    """Passes one episode through, and writes down its steps."""

    def __init__(self, inner: BatchEnv) -> None:
        super().__init__(inner)
        self.capacity, self.obstacle = 1, "each step is written down"
        self.observations: list[Array] = []
        self.actions: list[Array] = []
        self.rewards: list[float] = []
        self.positions: list[Array] = []  # a batched robot's

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        observations = self.inner.reset(scenarios, seeds)
        self._note(observations)
        return observations

    def step(self, ids: Array, actions: Array) -> Step:
        self.actions.append(actions.copy()[0])
        step = self.inner.step(ids, actions)
        self._note(step.observations)
        self.rewards.append(float(step.rewards[0]))
        return step

    def _note(self, observations: Array) -> None:
        self.observations.append(observations[0].copy())
        if (qpos := self.inner.qpos()) is not None:
            self.positions.append(qpos[0].copy())
