"""Fit a proposal to points of a tail: find its separate modes, and how wide each one is."""

import numpy as np

from rsrl.core.checks import Array
from rsrl.risk.sample import effective_size
from rsrl.risk.sampling.proposal import Proposal, denoise, stack_spreads

MOST_MODES = 40
CLUSTERED = 500  # points; clustering takes their square in time
SEPARATION = 6.0  # squared distance at which two groups are two modes; halving N(0, 1) gives 2.5
LIGHTEST = 1e-4  # a mode with a smaller share of the tail is dropped
FEW_DIMENSIONS = 16


def fit_modes(z: Array, importance: Array, rng: np.random.Generator) -> Proposal:
    """The cross-entropy fit to weighted points: a component per mode, and one over them all.

    Modes are told apart without the weights, so that a light one is as visible as a heavy one.
    """
    importance = np.minimum(importance, importance.sum() / np.sqrt(len(z)))
    importance = importance / importance.sum()
    basis = _subspace(z, rng)
    flat = z @ basis.T
    whole = _components(z, flat, basis, importance[:, None])
    members = _members(flat, importance)
    if members.shape[1] == 1:
        return whole
    modes = _components(z, flat, basis, members)
    return modes.blend(whole, _share_of_whole(z, flat, basis, importance))


def _share_of_whole(z: Array, flat: Array, basis: Array, importance: Array) -> float:
    """Choose on held-out points: many components fit any sample, but one serves a shell better."""
    held = np.arange(len(z)) % 3 == 2
    seen = z[~held], flat[~held], basis
    weights = importance[~held] / importance[~held].sum()
    whole = _components(*seen, weights[:, None])
    modes = _components(*seen, _members(flat[~held], weights))
    return min(
        (0.15, 0.5, 0.85),
        key=lambda share: importance[held] @ modes.blend(whole, share).weights(z[held]),
    )


def _subspace(z: Array, rng: np.random.Generator) -> Array:
    """Orthonormal rows that span the directions in which the points are not standard normal."""
    n, dim = z.shape
    if dim <= FEW_DIMENSIONS:
        return np.eye(dim)
    squares = np.einsum("nd,nd->d", z, z) / n
    bulk = max(float(np.median(squares)), 1.0)
    noise = np.log(10 * dim) / n  # Laurent and Massart's bound on a chi-square
    largest = np.argsort(-squares)[:MOST_MODES]
    active = largest[squares[largest] > bulk * (1 + 1.7 * np.sqrt(noise) + 2 * noise)]
    coordinates = np.zeros((len(active), dim))
    coordinates[np.arange(len(active)), active] = 1

    rest = z.copy()
    rest[:, active] = 0
    axes = rng.standard_normal((dim, min(8, n)))
    for _ in range(5):  # subspace iteration
        axes = np.linalg.qr(rest.T @ (rest @ axes)).Q
    _, lengths, turn = np.linalg.svd(rest @ axes, full_matrices=False)
    return np.vstack([coordinates, (turn @ axes.T)[lengths**2 / n > bulk * _edge(dim, n)]])


def _edge(dim: int, count: float) -> float:
    """The largest variance that noise explains: the Marchenko-Pastur edge, with a margin."""
    return float((1 + (np.sqrt(dim) + 1) / np.sqrt(count)) ** 2)


def _members(flat: Array, importance: Array) -> Array:
    """Share each point's importance among the modes; a column per mode."""
    if flat.shape[1] == 0 or len(flat) < 2:
        return importance[:, None]
    means = _cluster_means(flat[:CLUSTERED])
    for step in range(3):  # expectation-maximisation
        even = Proposal(means, np.full(len(means), 1 / len(means)))
        members = importance[:, None] * even.responsibilities(flat)
        members = members[:, members.sum(axis=0) > LIGHTEST]
        masses = members.sum(axis=0)
        means = members.T @ flat / masses[:, None]
        if step < 2:  # a light group that lies beyond a heavy one is only its flank
            beyond = means @ means.T > 0.85 * np.sum(means**2, axis=1)
            means = means[~np.any(beyond & (masses[:, None] < 0.15 * masses), axis=1)]
    return members


def _cluster_means(points: Array) -> Array:
    """Cut Ward's tree below every merge that joins two separate groups."""
    from scipy.cluster.hierarchy import ward

    n, dim = points.shape
    sums, sizes = list(points), [1] * n
    whole = [True] * n  # whether a node is one group
    groups = []
    for left, right, height, size in ward(points).tolist():
        a, b = int(left), int(right)
        # height^2 / 2 is the squared distance between the two means, times this:
        precision = sizes[a] * sizes[b] / size
        apart = height**2 / 2 > SEPARATION * precision + dim + 4 * dim**0.5 + 6
        whole.append(whole[a] and whole[b] and not apart)
        sums.append(sums[a] + sums[b])
        sizes.append(size)
        if not whole[-1]:
            groups += [node for node in (a, b) if whole[node]]
    groups = sorted(groups or [len(sums) - 1], key=lambda node: -sizes[node])[:MOST_MODES]
    return np.array([sums[node] / sizes[node] for node in groups])


def _components(z: Array, flat: Array, basis: Array, members: Array) -> Proposal:
    """A normal for each column of weights."""
    masses = members.sum(axis=0)
    members = members / masses
    dim = z.shape[1]
    squares = np.einsum("nd,nd->n", z, z) @ members
    means, spreads = members.T @ z, []
    for mean, square, weights in zip(means, squares, members.T, strict=True):
        count = effective_size(weights)
        centred = flat - basis @ mean
        values, vectors = np.linalg.eigh(centred.T @ (centred * weights[:, None]))
        variance, wide = _bulk(values, square - mean @ mean, dim, count)
        axes = (vectors[:, wide] * np.sqrt(values[wide] - variance)).T @ basis
        spreads.append((variance, axes))
        flatter = tempered(weights, 3 * dim)
        shift = denoise(flatter @ z, effective_size(flatter) / variance)
        # Flatter weights find the direction, but overshoot along it.
        mean[:] = shift * np.clip(mean @ shift / (flatter @ z @ shift or 1.0), 0, 1)
    # A light mode gets more than its weight, or it would starve and be forgotten.
    shares = 0.75 * masses / masses.sum() + 0.25 / len(masses)
    return Proposal(means, shares, spread=stack_spreads(spreads))


def tempered(weights: Array, wanted: float) -> Array:
    """Flatten the weights towards an effective size: in many dimensions, noise beats bias."""
    for power in (1, 0.85, 0.7, 0.55, 0.4):
        flatter = weights**power
        if effective_size(flatter) >= wanted:
            break
    return flatter / flatter.sum()


def _bulk(values: Array, trace: float, dim: int, count: float) -> tuple[float, Array]:
    """The variance that most directions share, and which eigenvalues stand out from it."""
    wide = np.zeros(len(values), dtype=bool)
    variance = 1.0
    for _ in range(4):
        free = dim - np.count_nonzero(wide)
        variance = (trace - values[wide].sum()) / max(free, 1)
        if free < 2 or variance < 1 + 3 * np.sqrt(2 / (free * count)):
            variance = 1.0
        wide = values > variance * _edge(len(values), count)
    return variance, wide
