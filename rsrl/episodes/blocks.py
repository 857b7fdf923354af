"""A block of episodes, run on one back end: what a process does with its part of the work."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes import lanes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import rollout
from rsrl.episodes.splitting import Split, Splitter, Tree, Twig
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import Actor, BatchPolicy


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
    if isinstance(batch, GymnasiumBatch) and lanes.can_run(batch, block.tapes):
        return lanes.run(batch, *block)
    firsts = range(0, len(block.tapes), batch.capacity)
    parts = (block.take(slice(first, first + batch.capacity)) for first in firsts)
    return Episodes.join([rollout(batch, x.actor(), x.tapes, x.rules) for x in parts])


def split_block(batch: BatchEnv, block: Block, splitter: Splitter, allowance: float) -> Split:
    """Run each tape as a root with all its clones, in about ``allowance`` steps at the most.

    A back end that cannot copy an episode runs each clone afresh, from its tape.
    """
    count = len(block.tapes)
    tree = Tree(splitter, block.tapes.seeds, batch.room if batch.branches else 0, allowance)
    tree.twigs, parts = [Twig(i, splitter.first_share, ()) for i in range(count)], []
    while tree.twigs:
        twigs, tree.twigs = tree.twigs[: batch.capacity], tree.twigs[batch.capacity :]
        roots = np.array([twig.root for twig in twigs])
        part = block.take(roots)
        tapes = replace(part.tapes, branches=np.fromiter((x.branches for x in twigs), object))
        tree.start(twigs, tapes.scenarios)
        done = rollout(batch, part.actor(), tapes, block.rules, tree)
        parts.append(replace(done, roots=roots[done.roots], count=0))
    done = replace(Episodes.join(parts), count=count)
    return Split(done[np.argsort(done.roots, kind="stable")], tree.steps, tree.visits)
