"""White noise that an episode's seed fixes, whether it runs alone or in a batch."""

import numpy as np

from rsrl.core.checks import Array

Stream = tuple[int, ...]  # what the noise is for, and how many such layers lie beneath
OBSERVATION, ACTION, POLICY, PUSH, DROPOUT = range(5)
UNSTEERED, DETACHED = 5, 6  # on a tape; their second number is the step
HARD_CASES = 7
BLOCK = 64  # steps drawn at a time


def stream_rng(seed: int | None, stream: Stream) -> np.random.Generator:
    """A generator that is independent of other streams, and of Gymnasium's for the same seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


class WhiteNoise:
    """For each seed, the normals that ``stream_rng`` gives, ``size`` a step, after ``skip``."""

    def __init__(self, seeds: Array, stream: Stream, size: int, skip: int = 0) -> None:
        distinct, self._owners = np.unique(seeds, return_inverse=True)  # pairs share a seed
        self._rngs = [stream_rng(seed, stream) for seed in distinct.tolist()]
        self._block = np.empty((len(distinct), BLOCK, size))
        self._steps = 0
        if skip:
            for rng in self._rngs:
                rng.standard_normal(skip)

    def ahead(self, ids: Array, steps: int) -> Array:
        """The next steps' noise for the episodes still running: (ids, steps, size)."""
        row, owners = self._steps % BLOCK, self._owners[ids]
        if row + steps > BLOCK:
            return np.hstack([self.ahead(ids, BLOCK - row), self.ahead(ids, row + steps - BLOCK)])
        if row == 0:
            for i in set(owners.tolist()):
                self._rngs[i].standard_normal(out=self._block[i])
        self._steps += steps
        return self._block[owners, row : row + steps]
