"""Run a recorded episode again."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from rsrl.backends import codec
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import InputError
from rsrl.draws.tape import RESET_DRAWS
from rsrl.envs.failure import Failure
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.disturbances import Push
from rsrl.envs.wrappers.parameters import ParameterNoise
from rsrl.envs.wrappers.switches import Disturbance, switched
from rsrl.episodes.binding import bind
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.recording import Recording, recorded
from rsrl.episodes.records import Episode, Trajectory, tape_of
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike
from rsrl.policies.paths import PolicyOrPath, open_policies


def replay(
    policy: PolicyOrPath, env: EnvLike, episode: Episode, *, failure: Failure | str | None = None
) -> Trajectory:
    """Run one of ``evaluate(...).worst`` again, and return its every step.

    With the evaluation's ``policy``, ``env`` and ``failure`` it repeats exactly. Another policy
    meets the same scenario and the same noise.
    """
    if not isinstance(episode, Episode):
        raise InputError(
            f"episode must be an Episode, got {type(episode).__name__}; pass result.worst[0]"
        )
    (policy,), env, _ = open_policies([policy], env)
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
) -> tuple[Episodes, Recording]:
    """Replay an episode on the back end that it came from, as far as the record tells."""
    with closing(Simulator(env, 1, failure, measuring=True)) as simulator:
        parts = (x for name, x in episode.scenario.items() if name != RESET_DRAWS)
        simulator.match(sum(map(len, parts)))
        bound = bind(policy, simulator, episode.deterministic)
        revised = [x for x in layers(simulator.env) if isinstance(x, Push | ParameterNoise)]

        def attempt(revision: int) -> tuple[Episodes, Recording]:
            with ExitStack() as stack:
                for wrapper in revised:
                    stack.enter_context(switched(wrapper, {"revision": revision}))
                tape = tape_of(episode, simulator.batch.scenario, simulator.batch.draws)
                done, (steps,) = recorded(bound, simulator, tape)
                return done, steps

        def attempts() -> Iterator[tuple[Episodes, Recording]]:
            yield attempt(episode.revision)
            if revised and episode.revision != Disturbance.revision:  # it may be made by hand
                yield attempt(Disturbance.revision)
            if simulator.on_mujoco():
                yield attempt(episode.revision)

        made = []
        for done, steps in attempts():
            if done.returns[0] == episode.episode_return:
                return done, steps
            made.append((done, steps))
        return made[0]
