"""A block of episodes, run on one back end: what a process does with its part of the work."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.global_generators import GLOBAL_DRAWS
from rsrl.draws.tape import Tapes
from rsrl.episodes import lanes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import rollout
from rsrl.episodes.splitting import Clone, Split, Splitter, Tree
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import Actor, BatchPolicy

T = TypeVar("T", Episodes, Split)


class Block(NamedTuple):
    """Episodes to run. ``parameters`` has a row for each tape."""

    policy: BatchPolicy
    parameters: Array
    tapes: Tapes
    rules: Rules

    def take(self, rows: Array | slice) -> "Block":
        return self._replace(parameters=self.parameters[rows], tapes=self.tapes[rows])

    def actor(self) -> Actor:
        return self.policy.start(self.parameters, self.tapes.policy_seeds, self.rules.deterministic)


def run_block(batch: BatchEnv, block: Block) -> Episodes:
    """An episode for each tape."""
    if isinstance(batch, GymnasiumBatch) and lanes.can_run(batch, block.tapes):
        return _repeatably(batch, block.tapes, lambda: lanes.run(batch, *block))
    # A lone episode may be a replay, whose every step is written down, so it must run only once.
    alone = len(block.tapes) == 1
    return _repeatably(batch, block.tapes, lambda: _in_lockstep(batch, block), isolate=alone)


def split_block(batch: BatchEnv, block: Block, splitter: Splitter, allowance: float) -> Split:
    """Run each tape as a root with all its clones, in about ``allowance`` steps at the most.

    A back end that cannot copy an episode runs each clone afresh, from its tape.
    """
    return _repeatably(batch, block.tapes, lambda: _grow(batch, block, splitter, allowance))


def _repeatably(batch: BatchEnv, tapes: Tapes, work: Callable[[], T], isolate: bool = False) -> T:
    """Do the work; and again, isolated, if it turns out to draw from the global generators."""
    if not (shared := batch.global_generators):
        return work()
    known = tapes.sources is not None and GLOBAL_DRAWS in tapes.sources.census.unsteered
    with shared.block(isolate=isolate or known):
        result = work()
    if shared.drew and not shared.isolating:
        with shared.block(isolate=True):
            result = work()
        shared.used = shared.drew  # the first draws may have been another thread's
    done = result.episodes if isinstance(result, Split) else result
    done.census = shared.reported(done.census)
    return result


def _in_lockstep(batch: BatchEnv, block: Block) -> Episodes:
    firsts = range(0, len(block.tapes), batch.capacity)
    parts = (block.take(slice(first, first + batch.capacity)) for first in firsts)
    return Episodes.join([rollout(batch, x.actor(), x.tapes, x.rules) for x in parts])


def _grow(batch: BatchEnv, block: Block, splitter: Splitter, allowance: float) -> Split:
    count = len(block.tapes)
    tree = Tree(splitter, block.tapes.seeds, batch.room if batch.branches else 0, allowance)
    tree.pending, parts = [Clone(i, splitter.first_share, ()) for i in range(count)], []
    while tree.pending:
        clones, tree.pending = tree.pending[: batch.capacity], tree.pending[batch.capacity :]
        roots = np.array([clone.root for clone in clones])
        part = block.take(roots)
        tapes = replace(part.tapes, branches=np.fromiter((x.branches for x in clones), object))
        tree.start(clones, tapes.scenarios)
        done = rollout(batch, part.actor(), tapes, block.rules, tree)
        parts.append(replace(done, roots=roots[done.roots], count=0))
    done = replace(Episodes.join(parts), count=count)
    return Split(done[np.argsort(done.roots, kind="stable")], tree.steps, tree.visits)
