"""One step of a rollout, for any back end and any policy."""

from typing import NamedTuple

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Running
from rsrl.policies.base import Actor

HUGE = 1e100  # a larger number means that the simulation has diverged
FADING = 0.7  # what a step leaves of the mean of past observations


class Rules(NamedTuple):
    """How to run and count episodes."""

    horizon: int | None = None
    discount: float = 1.0
    deterministic: bool = True
    centre: Array | None = None  # if given, observations are summed as deviations from it
    watch: int = 0  # if given, the states are traced at every so many steps


class Moved(NamedTuple):
    """Where the running episodes have got to, a row each."""

    observations: Array
    ended: Array
    fatal: Array
    broken: Array
    steps: Array  # since the reset


def step(
    batch: BatchEnv,
    actor: Actor,
    rules: Rules,
    ids: Array,
    observations: Array,
    run: Running,
    t: int,
    most: int,
) -> Moved:
    """Take one step and add it to ``run``. Only the fused loop, which takes more, uses ``most``."""
    if rules.centre is not None:
        deviations = observations - rules.centre
        run.totals[:] += deviations
        run.squares[:] += deviations * deviations
    masks = batch.action_masks(ids) if actor.masked else None
    taken = batch.step(ids, actor(ids, observations, masks))
    observations, rewards = taken.observations, taken.rewards
    broken = taken.diverged | non_finite(observations) | non_finite(rewards[:, None])
    fatal, ended = taken.failed & taken.terminated, taken.terminated | taken.truncated
    if (taken.failed | broken).any():
        rewards, fatal, ended = np.where(broken, 0.0, rewards), fatal | broken, ended | broken
        run.failed_at[(taken.failed | broken) & (run.failed_at == 0)] = t + 1
    run.returns[:] += rewards
    run.discounted[:] += rules.discount**t * rewards
    return Moved(observations, ended, fatal, broken, np.full(len(ids), t + 1))


def non_finite(values: Array) -> Array:
    """The rows that hold NaN or a huge number."""
    if float(values.min()) > -HUGE and float(values.max()) < HUGE:
        return np.zeros(len(values), bool)
    return ~(np.abs(values.astype(float)) < HUGE).all(axis=1)
