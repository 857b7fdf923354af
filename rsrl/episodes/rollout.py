"""The rollout loop: a batch of episodes in lockstep, each with its own parameters."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.core.checks import Array, InputError
from rsrl.draws.tape import Reader, Tapes
from rsrl.episodes.outcomes import Episodes, Running, Trace
from rsrl.episodes.splitting import Tree
from rsrl.episodes.stepping import FADING, Moved, Rules, non_finite, step
from rsrl.policies.base import SAME_SEED, Actor, ParameterActor
from rsrl.policies.residual import Residual

ENDLESS = 100_000  # steps after which an episode with no time limit is taken never to end
MOST_FEATURES = 512  # a wider observation is an image, and is averaged down to fewer
POOLED_FEATURES = 64


def rollout(
    batch: BatchEnv, actor: Actor, tapes: Tapes, rules: Rules, tree: Tree | None = None
) -> Episodes:
    """Run an episode for each tape, and drop each from the batch as it ends.

    A ``tree`` clones and thins them on the way. Any others are the same alone as in a batch.
    The global generators are left to the caller: see ``rsrl.episodes.blocks``.
    """
    reader, switches = Reader(tapes), _switches(tapes)
    batch.use_tape(reader if tapes.taped else None)
    ids, observations = np.arange(len(tapes)), batch.reset(tapes.scenarios, tapes.seeds)
    run = Running.start(tapes, 0 if rules.centre is None else len(rules.centre))
    if tree:
        run = run._replace(shares=tree.shares)
    broken = non_finite(observations)
    moved = Moved(observations, broken, broken, broken, np.zeros(len(ids), int))
    policy = actor.policy if isinstance(actor, ParameterActor) else None
    advance = step if unfused(batch, policy) else _stretch()
    strides = [stride for stride in (rules.watch, tree and tree.stride) if stride]
    stops = [*switches, rules.horizon or ENDLESS]
    parts, seen, t = [], [], 0
    while True:
        observations = moved.observations
        if strides:
            run = run._replace(states=_states(batch, ids, observations, run.states))
        if rules.watch and t % rules.watch == 0:
            here = moved.steps == t
            seen.append(Trace(run.roots[here], moved.steps[here], run.states[here]))
        if t == 0 or t == rules.horizon or moved.ended.any():
            over = np.flatnonzero(moved.ended | (t == rules.horizon))
            over = over[np.argsort(moved.steps[over], kind="stable")]
            ends = *(x[over] for x in moved[2:]), batch.endings(ids[over])
            parts.append((*run.take(over)[:-1], *ends))
            going = np.flatnonzero(~moved.ended & (t != rules.horizon))
            ids, observations, run = ids[going], observations.take(going, axis=0), run.take(going)
        if t in switches:
            actor.branch(np.arange(len(tapes)), switches[t])
            reader.branch(np.arange(len(tapes)), switches[t])
        if tree and len(ids) and t % tree.stride == 0:
            rows, seeds, run = tree.split_and_roulette(t, run)
            ids, observations = ids[rows], observations.take(rows, axis=0)
            if (seeds != SAME_SEED).any():
                batch.branch(ids)
                actor.branch(ids, seeds)
                reader.branch(ids, seeds)
                ids = np.arange(len(ids))
        if not len(ids):
            break
        if t == ENDLESS and not rules.horizon:
            raise InputError(
                f"an episode has not ended after {ENDLESS:,} steps; "
                "wrap the environment in gymnasium.wrappers.TimeLimit"
            )
        reader.step = t + 1
        most = min([x - t % x for x in strides] + [x - t for x in stops if x > t])
        moved = advance(batch, actor, rules, ids, observations, run, t, most)
        if tree:
            tree.steps += int(moved.steps.sum()) - t * len(ids)
        t = int(moved.steps.max())
    done = Episodes.of([np.concatenate(column) for column in zip(*parts, strict=True)], len(tapes))
    done.draws, done.trace, done.census = batch.draws, Trace.join(seen), batch.census()
    if not tree:
        margin = batch.margin()
        done.margin = done.margin if margin is None else margin.copy()
        done.metrics = {name: values.copy() for name, values in batch.metrics().items()}
    return done


def unfused(batch: BatchEnv, policy: object) -> str | None:
    """Why each step of such a rollout goes through Python; None if it is fused."""
    if batch.obstacle:
        return batch.obstacle
    from rsrl.episodes.fused.formulas import KINDS  # loads Numba, as such a batch has

    if isinstance(policy, Residual) and policy.compiled:
        policy = policy.network
    return None if type(policy) in KINDS else "only rsrl's own policies are compiled"


def _stretch() -> Callable[..., Moved]:
    from rsrl.episodes.fused.stretches import stretch

    return stretch


def _switches(tapes: Tapes) -> dict[int, Array]:
    """For each step at which some tape branches, the new seeds."""
    switches: dict[int, Array] = defaultdict(lambda: np.full(len(tapes), SAME_SEED))
    for i in np.flatnonzero(tapes.branches.astype(bool)):
        for t, seed in tapes.branches[i]:
            switches[t][i] = seed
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
