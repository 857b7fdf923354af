"""Splitting: clone the episodes that stray from normal running, and thin out those that return.

Every episode carries a share of the one that it descends from. Cloning divides a share, and
surviving a thinning multiplies it, so a sum of shares is unbiased however the choices are made.
"""

import numpy as np

from rsrl.core.checks import Array

COMMON = 0.2  # all but this part of normal running keeps a share of 1
MOST_CLONES = 8  # of one episode on one step
LEVELS, LEVELS_PER_E = 400, 20  # of the squared distance from normal running, on a log scale
WATCHED = 50_000  # observations


class Splitter:
    """Keeps each episode's share near the chance of being at least as far out as it is.

    The distance is Mahalanobis's, from the observations that it watched before its first ``fit``.
    So every tenfold rarer state gets about as many steps, and no scale needs tuning.

    Attributes:
        steps: all that it has seen taken.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.steps = rng, 0
        self._watched: list[Array] = []
        self._visits = np.zeros(LEVELS)
        self._targets: Array | None = None

    def fit(self) -> None:
        """Learn from the steps so far how rare each distance is."""
        if self._targets is None:
            rows = np.concatenate(self._watched).astype(float)
            rows = rows[self.rng.permutation(len(rows))[:WATCHED]]
            self._centre, scale = rows.mean(axis=0), rows.std(axis=0) + 1e-9
            standard = (rows - self._centre) / scale
            variances, axes = np.linalg.eigh(standard.T @ standard / len(rows))
            self._whiten = axes / np.sqrt((variances + 1e-4) * len(scale)) / scale[:, None]
            self._visits += np.bincount(self._levels(rows), minlength=LEVELS)
            self._watched = []
        beyond = np.cumsum(self._visits[::-1])[::-1] / self._visits.sum()
        self._targets = np.minimum(np.maximum(beyond, beyond[beyond > 0].min()) / COMMON, 1)

    def __call__(self, observations: Array, shares: Array, room: int) -> tuple[Array, Array]:
        """The rows that take the next step, a clone's several times, and their shares."""
        if self._targets is None:
            self._watched.append(observations.copy())
            self.steps += len(shares)
            return np.arange(len(shares)), shares
        levels = self._levels(observations)
        self._visits += np.bincount(levels, shares, LEVELS)
        ratios = shares / self._targets[levels]
        clones = np.clip(ratios, 1, np.clip(room // len(shares), 1, MOST_CLONES)).astype(int)
        survival = np.where(ratios < 0.5, ratios, 1.0)
        rows = np.repeat(np.arange(len(shares)), clones * (self.rng.random(len(shares)) < survival))
        self.steps += len(rows)
        return rows, (shares / (clones * survival))[rows]

    def _levels(self, observations: Array) -> Array:
        white = (observations - self._centre) @ self._whiten
        logs = np.log(np.einsum("nf,nf->n", white, white) + 1e-300)
        return np.clip(LEVELS_PER_E * (logs + 2), 0, LEVELS - 1).astype(int)


def side_by_side(roots: Array, count: int, *columns: Array) -> list[Array]:
    """Lay out values by their root: ``count`` columns, padded with zeros. ``roots`` is sorted."""
    ranks = np.arange(len(roots)) - np.searchsorted(roots, roots)
    tables = [np.zeros((ranks.max() + 1, count)) for _ in columns]
    for table, values in zip(tables, columns, strict=True):
        table[ranks, roots] = values
    return tables
