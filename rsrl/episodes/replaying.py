"""Run a recorded episode again."""

import math

import numpy as np

from rsrl.core.checks import Array, InputError, check_count
from rsrl.envs.backends import codec
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.backends.choice import EnvLike
from rsrl.envs.backends.gymnasium_batch import Failure
from rsrl.episodes.binding import BoundPolicy, bind
from rsrl.episodes.records import Episode, Trajectory
from rsrl.episodes.rollout import Episodes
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
    done, tape = record(policy, env, episode, failure)
    return Trajectory(
        float(done.returns[0]),
        bool(done.failed[0]),
        int(done.steps[0]),
        np.array(tape.observations),
        codec.stacked(tape.actions),
        np.array(tape.rewards),
        {name: float(values[0]) for name, values in done.metrics.items()},
    )


def record(
    policy: PolicyLike, env: EnvLike, episode: Episode, failure: Failure | str | None
) -> tuple[Episodes, "Tape"]:
    simulator = Simulator(env, 1, failure)
    bound = bind(policy, simulator, episode.deterministic)
    simulator.batch = tape = Tape(simulator.batch)
    try:
        return bound.run(simulator, *_start(episode, simulator)), tape
    finally:
        simulator.close()


def repeat_warnings(bound: BoundPolicy, simulator: Simulator, episode: Episode) -> tuple[str, ...]:
    """Run an episode again, alone. This exposes a policy or an environment with a hidden state."""
    done = bound.run(simulator, *_start(episode, simulator))
    again = float(done.returns[0])
    if done.diverged[0] or math.isclose(again, episode.episode_return, rel_tol=1e-6):
        return ()
    return (
        f"an episode returned {episode.episode_return:.6g}, and {again:.6g} when it was run again: "
        "the policy or the environment has noise that the seed does not fix, or carries memory "
        "between episodes, which spoils every figure; draw from the env's np_random, and keep a "
        "policy's memory in the state of predict",
    )


def _start(episode: Episode, simulator: Simulator) -> tuple[Array, Array]:
    seed = check_count("the episode's seed", episode.seed, 0)
    return episode.row(simulator.batch.scenario)[None], np.array([seed])


class Tape(BatchEnv):
    """Passes one episode through, and writes down its steps."""

    capacity = 1

    def __init__(self, inner: BatchEnv) -> None:
        self._inner, self.scenario = inner, inner.scenario
        self.observations: list[Array] = []
        self.actions: list[Array] = []
        self.rewards: list[float] = []
        self.positions: list[Array] = []  # a batched robot's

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
