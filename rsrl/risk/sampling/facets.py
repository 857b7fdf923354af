"""A proposal for where a loss of many inputs is positive, if it can become so in many ways.

A mixture fitted to weighted points loses the lighter modes in a hundred dimensions. Here Markov
chains climb instead, and scouts look further out. The loss is then fitted by the largest of
several planes, which uses every value seen, and each plane's nearest zero is a proposal's centre.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, softmax

from rsrl.core.checks import Array
from rsrl.risk.sampling.proposal import Proposal

FEWEST_INPUTS = 50  # with fewer, a fitted mixture keeps its modes
CALLS_PER_INPUT = 150  # the least budget that pays for the planes
MOST_TO_CLIMB = 40_000  # twice the calls that are kept for fitting
MOST_PLANES = 30
SURVIVORS, MOVES, MEMORY = 0.25, 2, 0.8  # of a level: the share kept, and the chains' steps
REACH = 0.85  # centres stop short of their plane, which also covers the ground between planes
WIDE_SHARE = 0.2


def facets_suit(dim: int, budget: int) -> bool:
    return dim >= FEWEST_INPUTS and min(budget, MOST_TO_CLIMB) >= CALLS_PER_INPUT * dim


def facet_proposal(
    loss: Callable[[Array], Array], dim: int, budget: int, rng: np.random.Generator
) -> Proposal:
    """A proposal for ``loss(z) > 0``, from at most three quarters of ``budget`` calls."""
    budget = min(budget, MOST_TO_CLIMB)
    z, losses = _climb(loss, dim, budget, rng)
    # The chains lose a steep mode, since it trails at low levels, and a wide draw shows it. That
    # gets a fit of its own: points so far out would bend the planes of the other modes.
    scouts = 2 * rng.standard_normal((budget // 16, dim))
    wide = _fit(np.vstack([z, scouts]), np.append(losses, loss(scouts)), rng)
    proposal = _fit(z, losses, rng).blend(wide, WIDE_SHARE)
    points, _ = proposal.draw(budget // 12, rng)  # at the boundary, where the planes matter
    return proposal.blend(_fit(np.vstack([z, points]), np.append(losses, loss(points)), rng), 0.5)


def _climb(
    loss: Callable[[Array], Array], dim: int, budget: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points that Au and Beck's subset simulation tries, on about half of the budget."""
    size = budget // 32
    z = rng.standard_normal((size, dim))
    losses = loss(z)
    tried, level = [(z, losses)], -np.inf
    while level < 0 and (len(tried) + MOVES) * size <= 0.6 * budget:
        level = min(float(np.quantile(losses, 1 - SURVIVORS)), 0.0)
        above = losses > level
        rows = np.resize(rng.permutation(np.flatnonzero(above if above.any() else ~above)), size)
        z, losses = z[rows], losses[rows]
        for _ in range(MOVES):  # this move leaves N(0, I) as it is
            moved = MEMORY * z + np.sqrt(1 - MEMORY**2) * rng.standard_normal(z.shape)
            tried.append((moved, values := loss(moved)))
            z, losses = (
                np.where((values > level)[:, None], moved, z),
                np.where(values > level, values, losses),
            )
    return np.vstack([z for z, _ in tried]), np.concatenate([values for _, values in tried])


def _fit(z: Array, losses: Array, rng: np.random.Generator) -> Proposal:
    """A component for each plane, at its nearest zero. Half of the draws go by its mass."""
    high = np.argsort(losses)[len(z) // 4 :]
    planes = _planes(z[high], losses[high], rng)
    slopes = np.linalg.norm(planes[:, :-1], axis=1)
    steep = slopes > 1e-6 * np.abs(planes[:, -1])
    if not steep.any():
        return Proposal.nominal(z.shape[1])
    planes = planes[steep] / slopes[steep, None]
    distances = np.maximum(-planes[:, -1], 0)
    shares = softmax(log_ndtr(-distances) / 2) / 2 + 1 / (2 * len(planes))
    # A far plane may be the foot of a mode that curves upward, so it is tried nearer in.
    reach = REACH * np.minimum(distances, min(distances.min() + 0.4, 10))
    return Proposal(reach[:, None] * planes[:, :-1], shares)


def _planes(z: Array, losses: Array, rng: np.random.Generator) -> Array:
    """Magnani and Boyd's fit of ``max_j planes[j] @ (z, 1)``; the rows come in rising order."""
    design = np.column_stack([z, np.ones(len(z))])
    width = design.shape[1]
    top = z[-len(z) // 3 :]
    centres = top[rng.choice(len(top), np.clip(len(z) // (4 * width), 1, MOST_PLANES), False)]
    for points in (top, top, top, top, z):  # k-means among the highest gives the first partition
        owners = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        centres = np.array([points[owners == j].mean(axis=0) for j in np.unique(owners)])
    for _ in range(12):
        counts = np.bincount(owners)
        groups = [owners == j for j in np.flatnonzero(counts >= min(1.5 * width, counts.max()))]
        systems = [(design[rows], losses[rows]) for rows in groups]
        planes = np.array(
            [np.linalg.solve(x.T @ x + 1e-9 * np.eye(width), y @ x) for x, y in systems]
        )
        owners = np.argmax(design @ planes.T, axis=1)
    return planes
