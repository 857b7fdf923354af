"""The rollout loop: a batch of episodes in lockstep, each with its own parameters."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.envs.backends.batch import BatchEnv
from rsrl.envs.tape import Reader, Tapes
from rsrl.episodes.outcomes import Episodes, Running, Trace
from rsrl.episodes.splitting import Tree
from rsrl.policies.base import SAME_SEED, Actor

ENDLESS = 100_000  # steps after which an episode with no time limit is taken never to end
HUGE = 1e100  # a larger number means that the simulation has diverged
MOST_FEATURES = 512  # a wider observation is an image, and is averaged down to fewer
POOLED_FEATURES = 64
FADING = 0.7  # what a step leaves of the mean of past observations


class Rules(NamedTuple):
    """How to run and count episodes."""

    horizon: int | None = None
    discount: float = 1.0
    deterministic: bool = True
    centre: Array | None = None  # if given, observations are summed as deviations from it
    watch: int = 0  # if given, the states are traced at every so many steps


def rollout(
    batch: BatchEnv, actor: Actor, tapes: Tapes, rules: Rules, tree: Tree | None = None
) -> Episodes:
    """Run an episode for each tape, and drop each from the batch as it ends.

    A ``tree`` clones and thins them on the way. Any others are the same alone as in a batch.
    """
    reader, switches = Reader(tapes), _switches(tapes)
    batch.use_tape(reader if tapes.taped else None)
    ids, observations = np.arange(len(tapes)), batch.reset(tapes.scenarios, tapes.seeds)
    run = Running.start(tapes, 0 if rules.centre is None else len(rules.centre))
    if tree:
        run = run._replace(shares=tree.shares)
    ended = fatal = broken = _non_finite(observations)
    parts, seen = [], []
    for t in range(rules.horizon + 1 if rules.horizon else ENDLESS):
        if rules.watch or tree:
            run = run._replace(states=_states(batch, ids, observations, run.states))
        if rules.watch and t % rules.watch == 0:
            seen.append(Trace(run.roots, np.full(len(ids), t), run.states))
        if t == 0 or t == rules.horizon or ended.any():
            over = np.flatnonzero(ended | (t == rules.horizon))
            parts.append((*run.take(over)[:-1], fatal[over], broken[over], np.full(len(over), t)))
            going = np.flatnonzero(~ended & (t != rules.horizon))
            ids, observations, run = ids[going], observations.take(going, axis=0), run.take(going)
        if t in switches:
            actor.branch(np.arange(len(tapes)), switches[t])
            reader.branch(np.arange(len(tapes)), switches[t])
        if tree and len(ids) and t % tree.stride == 0:
            rows, seeds, run = tree.prune(t, run)
            ids, observations = ids[rows], observations.take(rows, axis=0)
            if (seeds != SAME_SEED).any():
                batch.branch(ids)
                actor.branch(ids, seeds)
                reader.branch(ids, seeds)
                ids = np.arange(len(ids))
        if not len(ids):
            break
        if tree:
            tree.steps += len(ids)
        if rules.centre is not None:
            deviations = observations - rules.centre
            run.totals[:] += deviations
            run.squares[:] += deviations * deviations
        reader.step = t + 1
        masks = batch.action_masks(ids) if actor.masked else None
        step = batch.step(ids, actor(ids, observations, masks))
        observations, rewards = step.observations, step.rewards
        broken = step.diverged | _non_finite(observations) | _non_finite(rewards[:, None])
        fatal, ended = step.failed & step.terminated, step.terminated | step.truncated
        if (step.failed | broken).any():
            rewards, fatal, ended = np.where(broken, 0.0, rewards), fatal | broken, ended | broken
            run.failed_at[(step.failed | broken) & (run.failed_at == 0)] = t + 1
        run.returns[:] += rewards
        run.discounted[:] += rules.discount**t * rewards
    else:
        raise InputError(
            f"an episode has not ended after {ENDLESS:,} steps; "
            "wrap the environment in gymnasium.wrappers.TimeLimit"
        )
    done = Episodes.of([np.concatenate(column) for column in zip(*parts, strict=True)], len(tapes))
    done.draws, done.trace = batch.draws, Trace.join(seen)
    if not tree:
        margin = batch.margin()
        done.margin = done.margin if margin is None else margin.copy()
        done.metrics = {name: values.copy() for name, values in batch.metrics().items()}
    return done


def _switches(tapes: Tapes) -> dict[int, Array]:
    """For each step at which some tape branches, the new seeds."""
    switches: dict[int, Array] = defaultdict(lambda: np.full(len(tapes), SAME_SEED))
    for i in np.flatnonzero(tapes.branches.astype(bool)):
        for step, seed in tapes.branches[i]:
            switches[step][i] = seed
    return switches


def _states(batch: BatchEnv, ids: Array, observations: Array, last: Array) -> Array:
    """What a score may learn from: the observation, its fading mean, and any margin of the user's.

    The mean sees through an environment's own sensor noise, and shows which way things move.
    """
    if (noiseless := batch.noiseless(ids)) is not None:
        observations = noiseless
    if observations.shape[1] > MOST_FEATURES:
        parts = np.array_split(observations, POOLED_FEATURES, axis=1)
        observations = np.column_stack([part.mean(axis=1) for part in parts])
    margins, width = batch.margins(ids), observations.shape[1]
    states = np.empty((len(ids), 2 * width + (margins is not None)))
    with np.errstate(invalid="ignore"):  # an episode that has diverged is about to be dropped
        mean = last[:, width : 2 * width] if last.size else observations
        states[:, :width], states[:, width : 2 * width] = (
            observations,
            FADING * mean + (1 - FADING) * observations,
        )
    if margins is not None:
        states[:, -1] = margins
    return states


def _non_finite(values: Array) -> Array:
    """The rows that hold NaN or a huge number."""
    if float(values.min()) > -HUGE and float(values.max()) < HUGE:
        return np.zeros(len(values), bool)
    return ~(np.abs(values.astype(float)) < HUGE).all(axis=1)
