"""The importance-sampling proposal: a mixture of shifted standard normals."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.risk.sample import effective_size


class Spread(NamedTuple):
    """Component ``j`` has the covariance ``variances[j] I + axes[j].T @ axes[j]``."""

    variances: Array  # (components,), at least 1
    axes: Array  # (components, rank, dim); a component's rows are orthogonal, and may be zero


@dataclass(frozen=True)
class Proposal:
    """``q = defensive N(0, I) + (1 - defensive) sum_j shares[j] N(means[j], I)``.

    Points are weighed against the whole mixture, so no weight exceeds ``1 / defensive``.
    With a ``spread``, components are wider than ``I``; they are never narrower.
    """

    means: Array  # (components, dim)
    shares: Array  # (components,), summing to 1
    defensive: float = 0.1
    spread: Spread | None = None

    @classmethod
    def nominal(cls, dim: int) -> Self:
        """The true law, N(0, I): every weight is 1."""
        return cls(np.zeros((1, dim)), np.ones(1))

    @classmethod
    def fit(cls, z: Array, importance: Array, components: int, defensive: float = 0.1) -> Self:
        """Fit at most ``components`` shifts to weighted points.

        A component is split only while its points spread further than noise explains.
        """
        importance = importance / importance.max()
        members = importance[:, None]
        means = centres(z, members)
        while len(means) < components:
            axes = [_excess_spread(z, column) for column in members.T]
            widest = int(np.argmax([axis @ axis for axis in axes]))
            if not axes[widest].any():
                break
            means = np.vstack([means, means[widest] - axes[widest]])
            means[widest] += axes[widest]
            for _ in range(4):
                even = cls(means, np.full(len(means), 1 / len(means)))
                members = importance[:, None] * even.responsibilities(z)
                means = centres(z, members)
        # A light mode gets more than its weight, or it would starve and be forgotten.
        shares = np.sqrt(members.sum(axis=0) / members.sum() + 1e-3)
        return cls(means, shares / shares.sum(), defensive)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return ``n`` points in random order, and their weights. Components are stratified."""
        means = np.vstack([np.zeros(self.means.shape[1]), self.means])
        edges = self.defensive + (1 - self.defensive) * (np.cumsum(self.shares) - self.shares)
        chosen = np.searchsorted(edges, (rng.permutation(n) + rng.random()) / n, side="right")
        z = rng.standard_normal((n, means.shape[1]))
        if self.spread is not None:
            for j, (variance, axes) in enumerate(zip(*self.spread, strict=True), start=1):
                rows = np.flatnonzero(chosen == j)
                along = rng.standard_normal((len(rows), len(axes)))
                z[rows] = np.sqrt(variance) * z[rows] + along @ axes
        z += means[chosen]
        return z, self.weights(z)

    def blend(self, other: "Proposal", share: float) -> Self:
        """The mixture that gives ``share`` of the shifted draws to ``other``."""
        spreads = [
            part.spread or Spread(np.ones(len(part.means)), part.means[:, None][:, :0])
            for part in (self, other)
        ]
        return type(self)(
            np.vstack([self.means, other.means]),
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            self.defensive,
            stack_spreads([one for spread in spreads for one in zip(*spread, strict=True)]),
        )

    def weights(self, z: Array) -> Array:
        """The likelihood ratios ``p(z) / q(z)``."""
        if self.spread is None and not self.means.any():
            return np.ones(len(z))
        shifted = np.logaddexp.reduce(self._log_ratios(z), axis=1) + np.log1p(-self.defensive)
        return np.exp(-np.logaddexp(np.log(self.defensive), shifted))

    def responsibilities(self, z: Array) -> Array:
        """For each point, the probability that each shifted component drew it."""
        logs = self._log_ratios(z)
        return np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    def _log_ratios(self, z: Array) -> Array:
        """``log(shares[j] q_j(z) / p(z))``, a column per component."""
        logs = z @ self.means.T - 0.5 * np.sum(self.means**2, axis=1)
        if self.spread is not None:
            variances, axes = self.spread
            radial = 0.5 * np.einsum("nd,nd->n", z, z)[:, None]
            logs = radial * (1 - 1 / variances) + logs / variances
            lengths = np.sum(axes**2, axis=2) / variances[:, None]
            along = (z @ axes.reshape(-1, z.shape[1]).T).reshape(len(z), *lengths.shape)
            along -= np.einsum("jrd,jd->jr", axes, self.means)
            logs += 0.5 * np.einsum("njr,jr->nj", along**2, 1 / (1 + lengths)) / variances**2
            logs -= 0.5 * (z.shape[1] * np.log(variances) + np.log1p(lengths).sum(axis=1))
        return logs + np.log(self.shares)


def stack_spreads(parts: list[tuple[float, Array]]) -> Spread | None:
    """Join each component's variance and axes; None if every covariance is ``I``."""
    variances = np.array([variance for variance, _ in parts])
    rank = max(len(axes) for _, axes in parts)
    if rank == 0 and np.all(variances == 1):
        return None
    padded = np.zeros((len(parts), rank, parts[0][1].shape[1]))
    for rows, (_, axes) in zip(padded, parts, strict=True):
        rows[: len(axes)] = axes
    return Spread(variances, padded)


def centres(z: Array, members: Array) -> Array:
    """The denoised mean of ``z`` under each column of weights."""
    means = np.zeros((members.shape[1], z.shape[1]))
    for mean, weights in zip(means, members.T, strict=True):
        if weights.any():
            mean[:] = denoise(weights @ z / weights.sum(), effective_size(weights))
    return means


def denoise(mean: Array, count: float) -> Array:
    """Shrink the coordinates of a mean of ``count`` unit normals that noise explains.

    The result is the posterior mean under a spike-and-slab prior whose sparsity is the likeliest
    one, so it suits both a few large shifts and many small ones.
    """
    squares = mean**2 * count
    signal = squares.mean() - 1
    if signal <= 0:
        return np.zeros_like(mean)
    active = np.geomspace(min(1 / len(mean), 0.999), 0.999, 12)[:, None]
    variance = 1 + signal / active
    slab = np.log(active) - 0.5 * (np.log(variance) + squares / variance)
    either = np.logaddexp(slab, np.log1p(-active) - 0.5 * squares)
    best = np.argmax(either.sum(axis=1))
    return mean * np.exp(slab[best] - either[best]) * (1 - 1 / variance[best])


def _excess_spread(z: Array, weights: Array) -> Array:
    """The points' widest axis, as long as their spread beyond 1; zero if noise explains it."""
    count, dim = effective_size(weights), z.shape[1]
    if count < 4:
        return np.zeros(dim)
    weights = weights / weights.sum()
    residuals = (z - weights @ z) * np.sqrt(weights)[:, None]
    axis = residuals[np.argmax(np.sum(residuals**2, axis=1))]
    for _ in range(12):  # power iteration
        axis = residuals.T @ (residuals @ axis) / (np.linalg.norm(axis) or 1.0)
    variance = float(np.linalg.norm(axis))
    if variance <= 1.2 * (1 + np.sqrt(dim / count)) ** 2:  # the Marchenko-Pastur edge
        return np.zeros(dim)
    return axis / variance * np.sqrt(variance - 1)
