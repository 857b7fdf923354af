"""Screening: rank many plain scenarios by a learnt model, which costs no episodes, and run few."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from rsrl.audit.samplers.base import fresh_seeds, rounded
from rsrl.audit.samplers.networks import Network, fit_network
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.layout import Layout

RAREST = 1e-3  # a rarer top would take a pool that costs more than the episodes
POOL_PER_TOP = 30  # scenarios that rank the scores, over the share of the top
# At 1, each halving of the pool gets as many episodes as the last. At 2, the few failures that the
# model ranks wrongly rule the error.
STEEPNESS = 1.25
PENALTY_PER_INPUT = 0.12
MOST_EXAMPLES = 5000
VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Screen:
    """Runs a plain draw with the chance ``(1 + rank / (2 top))^-1.25``, where the worst rank is 0.

    It trusts the model's order, and never its values. The weights are exact whatever the model.

    Attributes:
        scores, chances: points of the chance, by rising score.
        mean_chance: the episodes that it runs for each draw, about.
    """

    layout: Layout
    model: Network
    scores: Array
    chances: Array
    mean_chance: float

    @classmethod
    def fit(
        cls,
        layout: Layout,
        vectors: Array,
        badness: Array,
        top: float,
        rng: np.random.Generator,
        members: int = 1,
    ) -> Self:
        """Learn ``badness``, which is of order 1, in order to run the worst ``top`` most."""
        rows, top = rng.permutation(len(vectors))[:MOST_EXAMPLES], max(top, RAREST)
        model = fit_network(
            vectors[rows],
            badness[rows] - badness.mean(),
            rng,
            hidden=(32,),
            penalty=PENALTY_PER_INPUT * layout.size,
            members=members,
        )
        pool = rng.standard_normal((int(POOL_PER_TOP / min(top, 0.01)), layout.size), np.float32)
        scores, counts = np.unique(model(pool), return_counts=True)
        chances = (1 + (1 - np.cumsum(counts) / len(pool)) / (2 * top)) ** -STEEPNESS
        return cls(layout, model, scores, chances, float(chances @ counts / len(pool)))

    def draw(self, expected: float, rng: np.random.Generator) -> Tapes:
        pool, size = rounded(expected / self.mean_chance, rng), self.layout.size
        kept: list[Array] = [np.zeros((0, size))]
        for first in range(0, pool, step := VALUES_AT_ONCE // size):
            vectors = rng.standard_normal((min(step, pool - first), size), np.float32)
            kept.append(vectors[rng.random(len(vectors)) < self._chances(vectors)])
        vectors = np.concatenate(kept)
        return self.layout.tapes(vectors, fresh_seeds(len(vectors), rng))

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        return self._chances(self.layout.vectors(tapes)) / self.mean_chance

    def _chances(self, vectors: Array) -> Array:
        return np.interp(self.model(vectors), self.scores, self.chances)


def normal_scores(values: Array) -> Array:
    """Ranks, spread as a standard normal."""
    return ndtri(rankdata(values) / (len(values) + 1))
