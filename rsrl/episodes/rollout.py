"""The rollout loop: a batch of episodes in lockstep, each with its own parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.envs.backends.batch import BatchEnv
from rsrl.episodes.splitting import Splitter
from rsrl.policies.base import Actor

ENDLESS = 100_000  # steps after which an episode with no time limit is taken never to end
HUGE = 1e100  # a larger number means that the simulation has diverged
GROWTH = 8  # splitting stops at this many times the first number of episodes


class Rules(NamedTuple):
    """How to run and count episodes."""

    horizon: int | None = None
    discount: float = 1.0
    deterministic: bool = True
    centre: Array | None = None  # if given, observations are summed as deviations from it
    splitter: Splitter | None = None
    first_share: float = 1.0  # with a smaller one, splitting thins the episodes out


@dataclass
class Episodes:
    """Finished episodes, a row each. A diverged one has failed, at its last sound step."""

    roots: Array  # the row that each began as; splitting drops some, and repeats others
    shares: Array  # of that root; 1 without splitting
    returns: Array
    discounted: Array
    totals: Array  # of the observations' deviations,
    squares: Array  # and of their squares
    failed: Array
    fatal: Array  # the episode ended in its failure
    diverged: Array
    steps: Array
    margin: Array  # NaN where the back end does not know it
    metrics: dict[str, Array]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Batches in a row. Each episode is then a root of its own."""
        names = [field.name for field in fields(cls) if field.name not in ("roots", "metrics")]
        shared = [key for key in parts[0].metrics if all(key in part.metrics for part in parts)]
        return cls(
            roots=np.arange(sum(len(part.roots) for part in parts)),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
            metrics={key: np.concatenate([part.metrics[key] for part in parts]) for key in shared},
        )

    def take(self, rows: Array) -> Self:
        arrays = {name: x[rows] for name, x in vars(self).items() if name != "metrics"}
        return type(self)(**arrays, metrics={key: x[rows] for key, x in self.metrics.items()})


class _Running(NamedTuple):
    """The first fields of ``Episodes``, packed: a row for each episode that has not ended."""

    roots: Array
    shares: Array
    returns: Array
    discounted: Array
    totals: Array
    squares: Array
    failed: Array

    def take(self, rows: Array) -> "_Running":
        return _Running(*(column.take(rows, axis=0) for column in self))


def rollout(
    batch: BatchEnv, actor: Actor, scenarios: Array, seeds: Array, rules: Rules
) -> Episodes:
    """Run an episode for each row, and drop each from the batch as it ends."""
    n, width = len(seeds), 0 if rules.centre is None else len(rules.centre)
    ids, observations = np.arange(n), batch.reset(scenarios, seeds)
    (returns, discounted), (totals, squares) = np.zeros((2, n)), np.zeros((2, n, width))
    shares = np.full(n, rules.first_share)
    run = _Running(ids, shares, returns, discounted, totals, squares, np.zeros(n, bool))
    ended = fatal = broken = _non_finite(observations)
    parts = []
    for t in range(rules.horizon + 1 if rules.horizon else ENDLESS):
        if t == 0 or t == rules.horizon or ended.any():
            over = np.flatnonzero(ended | (t == rules.horizon))
            parts.append((*run.take(over), fatal[over], broken[over], np.full(len(over), t)))
            going = np.flatnonzero(~ended & (t != rules.horizon))
            ids, observations, run = ids[going], observations.take(going, axis=0), run.take(going)
        if rules.splitter and len(ids):
            rows, shares = rules.splitter(observations, run.shares, GROWTH * n)
            if len(rows):
                batch.branch(ids[rows], rules.splitter.rng)
            ids, observations = np.arange(len(rows)), observations.take(rows, axis=0)
            run = run.take(rows)._replace(shares=shares)
        if not len(ids):
            break
        if width:
            deviations = observations - rules.centre
            run.totals[:] += deviations
            run.squares[:] += deviations * deviations
        masks = batch.action_masks(ids) if actor.masked else None
        step = batch.step(ids, actor(run.roots, observations, masks))
        observations, rewards = step.observations, step.rewards
        broken = step.diverged | _non_finite(observations) | _non_finite(rewards[:, None])
        if broken.any():
            rewards = np.where(broken, 0.0, rewards)
        run.returns[:] += rewards
        run.discounted[:] += rules.discount**t * rewards
        run.failed[:] |= step.failed
        fatal = step.failed & step.terminated | broken
        ended = step.terminated | step.truncated | broken
    else:
        raise InputError(
            f"an episode has not ended after {ENDLESS:,} steps; "
            "wrap the environment in gymnasium.wrappers.TimeLimit"
        )
    return _finish(batch, [np.concatenate(column) for column in zip(*parts, strict=True)], rules)


def at_worst(returns: Array, diverged: Array) -> Array:
    """Give diverged episodes the lowest return of all, so that blowing up never pays."""
    return np.where(diverged, returns.min(initial=np.inf), returns)


def _finish(batch: BatchEnv, columns: list[Array], rules: Rules) -> Episodes:
    """Put the episodes in the order of their roots, with what the back end knows of them."""
    done = Episodes(*columns, np.full(len(columns[0]), np.nan), {})  # type: ignore[call-arg, arg-type]
    done = done.take(np.argsort(done.roots, kind="stable"))
    done.failed |= done.diverged
    if not rules.splitter:
        margin = batch.margin()
        done.margin = done.margin if margin is None else margin.copy()
        done.metrics = {name: values.copy() for name, values in batch.metrics().items()}
    return done


def _non_finite(values: Array) -> Array:
    """The rows that hold NaN or a huge number."""
    if float(values.min()) > -HUGE and float(values.max()) < HUGE:
        return np.zeros(len(values), bool)
    return ~(np.abs(values.astype(float)) < HUGE).all(axis=1)
