"""Screening: rank many scenarios by a learnt model, which costs no episodes, and run few."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.sampling.config import LIMITS, ScreenConfig
from rsrl.sampling.mixture import rounded
from rsrl.sampling.networks import Network, fit_network
from rsrl.sampling.space import Normals, Space


@dataclass(frozen=True)
class Screen:
    """Runs a scenario with the chance ``(1 + rank / (2 top))^-steepness``; the worst rank is 0.

    It trusts the model's order, and never its values. The weights are exact whatever the model.

    Attributes:
        scores, chances: points of the chance, by rising score.
        mean_chance: about how many episodes it runs for each scenario that it looks at.
    """

    dim: int
    model: Network
    scores: Array
    chances: Array
    mean_chance: float

    @classmethod
    def fit(
        cls,
        scenarios: Array,
        badness: Array,
        top: float,
        config: ScreenConfig,
        rng: np.random.Generator,
    ) -> Self:
        """Learn ``badness``, which is of order 1, in order to run the worst ``top`` most."""
        dim, top = scenarios.shape[1], max(top, config.rarest)
        targets, penalty = badness - badness.mean(), config.penalty * dim
        model = fit_network(scenarios, targets, rng, layers=1, penalty=penalty, members=2)
        pool = rng.standard_normal((int(config.pool / top), dim), np.float32)
        scores, counts = np.unique(model(pool), return_counts=True)
        chances = (1 + (1 - np.cumsum(counts) / len(pool)) / (2 * top)) ** -config.steepness
        return cls(dim, model, scores, chances, float(chances @ counts / len(pool)))

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        pool = rounded(expected / self.mean_chance, rng)
        kept: list[Array] = [np.zeros((0, self.dim))]
        for first in range(0, pool, step := LIMITS.values // self.dim + 1):
            scenarios = rng.standard_normal((min(step, pool - first), self.dim), np.float32)
            kept.append(scenarios[rng.random(len(scenarios)) < self._chances(scenarios)])
        passed = np.concatenate(kept)
        return space.tapes(len(passed), rng, passed)

    def ratios(self, normals: Normals) -> Array:
        return self._chances(normals.scenarios[:, : self.dim]) / self.mean_chance

    def _chances(self, scenarios: Array) -> Array:
        return np.interp(self.model(scenarios), self.scores, self.chances)


def nearness_to_failure(done: Episodes) -> Array:
    """What a screen for failures learns: the least margin, or else the failure and the return.

    The return counts only as far as it tells the failures from the other episodes.
    """
    if np.isfinite(done.margin).all():
        return np.maximum(normal_scores(-done.margin), -0.5)  # how safe the safe ones are is moot
    if not done.failed.any():
        return np.zeros(len(done))
    losses = normal_scores(-done.returns)
    agreement = np.clip(losses[done.failed].mean() / 2, 0, 1) ** 2
    return losses.max() * done.failed + agreement * losses


def normal_scores(values: Array) -> Array:
    """Ranks, spread as a standard normal."""
    return ndtri(rankdata(values) / (len(values) + 1))
