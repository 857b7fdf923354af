"""Taking a rollout's steps many at a time, on all threads."""

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.backends.channels import LAYER, Channels
from rsrl.backends.disturbed_batch import DisturbedBatch
from rsrl.backends.plants import Plant
from rsrl.core.checks import Array
from rsrl.draws.streams import BLOCK
from rsrl.episodes.fused.bases import Base
from rsrl.episodes.fused.formulas import Formula
from rsrl.episodes.fused.loop import Ledger, compiled
from rsrl.episodes.outcomes import Running
from rsrl.episodes.stepping import Moved, Rules
from rsrl.policies.base import ParameterActor, Policy
from rsrl.policies.residual import Residual

MOST_DRAWS = 2**19  # of a stretch, which are made before it: 4 MB
PART = 128  # episodes that a thread takes at a time: they fit in its cache
REGISTER = 8  # episodes that fill the widest SIMD register


def stretch(
    batch: BatchEnv,
    actor: ParameterActor,
    rules: Rules,
    ids: Array,
    observations: Array,
    run: Running,
    t: int,
    most: int,
) -> Moved:
    """As ``stepping.step`` does up to ``most`` times. Each episode stops where it ends."""
    (formula, base), n, plant = _parts(actor.policy), len(ids), batch.plant()
    count = min(most, BLOCK - t % BLOCK, MOST_DRAWS // (n * batch.draws or 1) + 1)
    if isinstance(batch, DisturbedBatch):
        channels, white = batch.channels, batch.white(ids, count, plant.threads)
    else:
        channels, white = _bare(formula), np.zeros((n, count, 0))
    ended, fatal, broken = np.zeros((3, n), bool)
    moved = Moved(np.array(observations, float), ended, fatal, broken, np.full(n, t))
    given = map(np.ascontiguousarray, (ids, *actor.ahead(ids, count), white))
    ledger = Ledger._make((*given, *moved, *run[run._fields.index("returns") :]))
    centre = np.array(() if rules.centre is None else rules.centre, float)
    discounts = np.array([rules.discount**k for k in range(t, t + count)], float)
    play = compiled(type(plant.state), base is not None)

    def work(rows: slice) -> None:
        own = Ledger(*(x[rows] for x in ledger))
        play(plant.state, channels, formula, base, own, centre, discounts)

    plant.threads.each(work, _edges(ids, plant, count))
    return moved


def _parts(policy: object) -> tuple[Formula, Base | None]:
    if isinstance(policy, Residual) and (plain := policy.base.plain):
        return Formula.of(policy.network), Base.of(*plain)
    assert isinstance(policy, Policy)
    return Formula.of(policy), None


def _edges(ids: Array, plant: Plant, steps: int) -> list[int]:
    """Where to part the episodes: evenly, but splitting neither a register nor a plant's block."""
    threads = min(plant.threads.count, len(ids) * steps // plant.per_thread + 1)
    parts = threads * -(-len(ids) // (threads * PART))
    registers = -(-len(ids) // REGISTER)
    firsts = ids[np.arange(parts) * registers // parts * REGISTER]
    return [*np.unique(np.searchsorted(ids, firsts - firsts % plant.together)).tolist(), len(ids)]


def _bare(formula: Formula) -> Channels:
    """The channels of a batch with no wrappers."""
    none, (low, high) = np.zeros((0, 0)), (formula.low, formula.high)
    return Channels(np.zeros(0, LAYER), np.zeros(0), low, high, len(low), False, False, none, none)
