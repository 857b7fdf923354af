"""Finding the parts of a tail that a climb misses.

A climb by levels only follows the modes that lead at low levels. *Scouts* are points from a much
wider normal. Those that land in the tail where the proposal does not go are *strays*, and a *probe*
is a proposal aimed at them. Scouts steer the search, and never enter an estimate.
"""

from collections.abc import Callable

import numpy as np

from rsrl.core.checks import Array
from rsrl.risk.sampling.modes import fit_modes
from rsrl.risk.sampling.proposal import Proposal, Spread

MOST_KEPT = 1500


class Scouts:
    """The scouts that reached the tail. ``radius`` is how far out the tail is thought to begin."""

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.z, self.losses = np.empty((0, dim)), np.empty(0)
        self.sent = 0
        self.reach = 0.0  # their standard deviation

    def send(self, n: int, loss: Callable[[Array], Array], level: float, radius: float) -> None:
        self.reach = self.reach or float(np.clip(radius / 1.5, 2, 4))
        limit = max(8, radius + 2)
        z = np.clip(self.reach * self.rng.standard_normal((n, self.z.shape[1])), -limit, limit)
        losses = loss(z)
        self.z = np.vstack([z[losses > level], self.z])[:MOST_KEPT]
        self.losses = np.append(losses[losses > level], self.losses)[:MOST_KEPT]
        self.sent += n

    def probe(self, known: Proposal, level: float, mass: float, radius: float) -> Proposal | None:
        """A proposal for the strays of a tail of this mass, if they point somewhere new."""
        hits = self.z[self.losses > level]
        # Wide components are left out: they reach the scouts, but not the tail's near edge.
        strays = hits[Proposal(known.means, known.shares).weights(hits) >= min(1, 1000 * mass)]
        if len(strays) == 0:
            return None
        shape = fit_modes(strays / self.reach, np.ones(len(strays)), self.rng)
        probe = _with_corners(_magnified(shape, self.reach), radius)
        lengths = np.sum(known.means**2, axis=1)
        new = ~np.any((probe.means @ known.means.T > 0.6 * lengths) & (lengths > 4), axis=1)
        if not new.any() or (probe.spread is None and not probe.means[new].any()):
            return None
        spread = probe.spread and Spread(*(part[new] for part in probe.spread))
        shares = probe.shares[new]
        return Proposal(probe.means[new], shares / shares.sum(), spread=spread)


def _magnified(shape: Proposal, factor: float) -> Proposal:
    """Multiply how a proposal departs from N(0, I), in mean and in spread."""
    spread = shape.spread and Spread(
        1 + factor**2 * (shape.spread.variances - 1), factor * shape.spread.axes
    )
    return Proposal(factor * shape.means, shape.shares, spread=spread)


def _with_corners(probe: Proposal, radius: float) -> Proposal:
    """A mean that falls short of the tail averages several modes: try each of its inputs alone."""
    short = probe.means[np.linalg.norm(probe.means, axis=1) < radius].sum(axis=0)
    inputs = [i for i in np.argsort(-np.abs(short))[:12] if abs(short[i]) > 0.4]
    if not inputs:
        return probe
    corners = np.zeros((len(inputs), len(short)))
    corners[range(len(inputs)), inputs] = radius * np.sign(short[inputs])
    return probe.blend(Proposal(corners, np.full(len(inputs), 1 / len(inputs))), 0.5)
