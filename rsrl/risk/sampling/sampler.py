"""A proposal and a threshold that follow a tail while the loss changes under them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.risk.sample import tail_threshold
from rsrl.risk.sampling.proposal import Proposal

SMOOTHING = 0.3  # a new batch's share in the threshold
FADING = 0.995  # what is left of a tail point's importance after each batch
REMEMBERED = 1024  # tail points
MIRRORED = 0.15  # the share of shifted draws that go the opposite way


@dataclass
class TailSampler:
    """The fast time scale of CVaR-SPSA: it carries over from batch to batch.

    Attributes:
        components: the most shifts that are fitted; with 0, sampling stays plain.
        points, importance: recent tail scenarios, and what each added to the CVaR.
        fresh: how many of those have come since the proposal was fitted.
        mass: of the tail that the last batch was cut at.
    """

    proposal: Proposal
    components: int
    points: Array
    importance: Array
    threshold: float | None = None
    fresh: int = 0
    mass: float = 1.0

    @classmethod
    def start(cls, dim: int, components: int) -> Self:
        points = np.zeros((0, dim), np.float16)  # ample for a fit, and keeps checkpoints small
        return cls(Proposal.nominal(dim), components if dim else 0, points, np.zeros(0))

    def update(self, z: Array, weights: Array, losses: Array, rho: float) -> Array:
        """Take ``losses`` of shape (runs, len(z)), and return ``w (L - threshold)+ / rho``.

        ``weights`` has a value for each ``z``, or for each loss; a loss of weight 0 is padding.
        A batch that does not reach as deep as ``rho`` is cut where it still has a tail to learn
        from, and that tail's mass stands in for ``rho``. This is how the proposal climbs.
        """
        pooled = losses.ravel(), np.broadcast_to(weights, losses.shape).ravel()
        level = tail_threshold(*pooled, rho)
        if self.threshold is not None:
            level = self.threshold + SMOOTHING * (level - self.threshold)
        highest = tail_threshold(*pooled, 0.0, max(4, int(np.count_nonzero(pooled[1])) // 16))
        if level > highest:
            level, rho = highest, max(rho, float(np.mean(weights * (losses > highest))))
        self.threshold, self.mass = level, rho
        terms = weights * np.maximum(losses - level, 0) / rho
        self.follow(z, terms.mean(axis=0))
        return terms

    def follow(self, z: Array, importance: Array) -> None:
        """Move the proposal towards these scenarios."""
        if not (self.components and (inside := importance > 0).any()):
            return
        self.points = np.vstack([self.points, z[inside].astype(np.float16)])[-REMEMBERED:]
        self.importance = np.append(FADING * self.importance, importance[inside])[-REMEMBERED:]
        self.fresh += int(inside.sum())
        if self.fresh >= len(self.points) / 12:
            self._refit()

    def _refit(self) -> None:
        # The root tempers the few points that would rule the fit, and make it lose a mode.
        fit = Proposal.fit(self.points.astype(float), np.sqrt(self.importance), self.components)
        # Curing one way to fail tends to open its opposite, so watch the mirror image too.
        shares = np.outer([1 - MIRRORED, MIRRORED], fit.shares).ravel()
        self.proposal, self.fresh = Proposal(np.vstack([fit.means, -fit.means]), shares), 0
