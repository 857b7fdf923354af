"""The rollout loop: a batch of episodes in lockstep, each with its own parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from rsrl.agents.policies import Actor
from rsrl.envs.batch import BatchEnv
from rsrl.risk.checks import Array, InputError

ENDLESS = 100_000  # steps after which an episode with no time limit is taken never to end
HUGE = 1e100  # a larger number means that the simulation has diverged


class Rules(NamedTuple):
    """How to run and count episodes."""

    horizon: int | None = None
    discount: float = 1.0
    deterministic: bool = True
    centre: Array | None = None  # if given, observations are summed as deviations from it


@dataclass
class Episodes:
    """Finished episodes, a row each. A diverged one has failed, at its last sound step."""

    returns: Array
    discounted: Array
    steps: Array
    failed: Array
    fatal: Array  # the episode ended in its failure
    diverged: Array
    danger: Array  # NaN where the back end does not know it
    totals: Array  # of the observations' deviations,
    squares: Array  # and of their squares
    metrics: dict[str, Array]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls) if field.name != "metrics"]
        shared = [key for key in parts[0].metrics if all(key in part.metrics for part in parts)]
        return cls(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
            metrics={key: np.concatenate([part.metrics[key] for part in parts]) for key in shared},
        )


def rollout(
    batch: BatchEnv, actor: Actor, scenarios: Array, seeds: Array, rules: Rules
) -> Episodes:
    """Run an episode for each row, and drop each from the batch as it ends."""
    n, width = len(seeds), 0 if rules.centre is None else len(rules.centre)
    steps, failed = np.zeros(n, int), np.zeros(n, bool)
    observations = batch.reset(scenarios, seeds)
    diverged = _wild(observations)
    fatal, ids = diverged.copy(), np.flatnonzero(~diverged)
    observations = observations[ids]
    sums = [np.zeros((n, *shape)) for shape in ((), (), (width,), (width,))]
    running = [total[ids] for total in sums]  # packed, which spares indexing on every step
    for t in range(horizon := rules.horizon or ENDLESS):
        if not len(ids):
            break
        returns, discounted, totals, squares = running
        if width:
            deviations = observations - rules.centre
            totals += deviations
            squares += deviations * deviations
        step = batch.step(ids, actor(ids, observations))
        observations, rewards = step.observations, step.rewards
        broken = step.diverged | _wild(observations) | _wild(rewards[:, None])
        if broken.any():
            diverged[ids[broken]] = True
            rewards = np.where(broken, 0.0, rewards)
        returns += rewards
        discounted += rules.discount**t * rewards
        failed[ids[step.failed]] = True
        ended = step.terminated | step.truncated | broken
        if ended.any() or t + 1 == horizon:
            steps[ids], fatal[ids] = t + 1, step.failed & step.terminated | broken
            for total, part in zip(sums, running, strict=True):
                total[ids] = part
            going = np.flatnonzero(~ended)
            ids, observations, *running = (x.take(going, 0) for x in (ids, observations, *running))
    if len(ids) and rules.horizon is None:
        raise InputError(
            f"an episode has not ended after {ENDLESS:,} steps; "
            "wrap the environment in gymnasium.wrappers.TimeLimit"
        )
    failed |= diverged
    returns, discounted, totals, squares = sums
    danger = batch.danger()
    danger = np.full(n, np.nan) if danger is None else danger.copy()
    metrics = {name: values.copy() for name, values in batch.metrics().items()}
    return Episodes(
        returns, discounted, steps, failed, fatal, diverged, danger, totals, squares, metrics
    )


def at_worst(returns: Array, diverged: Array) -> Array:
    """Give diverged episodes the lowest return of all, so that blowing up never pays."""
    return np.where(diverged, returns.min(), returns)


def _wild(values: Array) -> Array:
    """The rows that hold NaN or a huge number."""
    if float(values.min()) > -HUGE and float(values.max()) < HUGE:
        return np.zeros(len(values), bool)
    return ~(np.abs(values.astype(float)) < HUGE).all(axis=1)
