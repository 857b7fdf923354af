"""One iteration of CVaR-SPSA: SPSA on the slow time scale, the tail sampler on the fast one.

After "Extreme Risk Measures: Estimation and Optimization via Stochastic Approximation".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.optimize.settings import DescentSettings
from rsrl.optimize.spsa import SPSA
from rsrl.risk.sampling.sampler import TailSampler


class Trial(NamedTuple):
    """The runs of one iteration, a row each. The second half mirrors the first.

    Row ``i`` and row ``i + n / 2`` have opposite perturbations and the same scenario.
    """

    parameters: Array
    scenarios: Array
    weights: Array


@dataclass
class Descent:
    """The whole state of a CVaR-SPSA descent. The caller owns the loop: ``ask``, run, ``tell``."""

    spsa: SPSA
    sampler: TailSampler
    rng: np.random.Generator

    @classmethod
    def start(
        cls, spsa: SPSA, dim: int, settings: DescentSettings, rng: np.random.Generator
    ) -> Self:
        components = settings.components if settings.importance_sampling else 0
        return cls(spsa, TailSampler.start(dim, components), rng)

    def ask(self, settings: DescentSettings, unshifted: float = 0.0) -> Trial:
        """The next runs. About the share ``unshifted`` of them follow the true distribution."""
        points, proposal = self.spsa.ask(settings, self.rng), self.sampler.proposal
        least = proposal.defensive  # of each kind
        proposal = replace(proposal, defensive=min(max(unshifted, least), 1 - least))
        z, weights = proposal.draw(settings.directions * settings.scenarios, self.rng)
        parameters = np.repeat(points.reshape(-1, points.shape[2]), settings.scenarios, axis=0)
        return Trial(parameters, np.tile(z, (2, 1)), np.tile(weights, 2))

    def tell(
        self,
        trial: Trial,
        losses: Array,
        settings: DescentSettings,
        rho: float,
        averaging: bool,
        shares: Array | None = None,
        paired: bool = False,
        project: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Step against the trial's losses at tail mass ``rho``, and return the gradient used.

        A run scores ``(1 - k) w (L - threshold)+ / rho + k w L``, with ``k`` the mean weight.
        Runs that were split have a column of losses each, and ``shares`` of the same shape.

        That is biased where a perturbation moves the losses by more than their tail is wide. With
        ``paired``, a pair's mean loss says whether it is in the tail, and its runs then score
        ``w L / rho``: the gradient of a CVaR is the mean gradient over its tail (Hong and Liu,
        2009). Where the tail is empty or its sides tie, only the mean shows the way.
        """
        pairs = len(trial.weights) // 2
        z, losses = trial.scenarios[:pairs], losses.reshape(-1, pairs)
        shares = np.ones(losses.shape) if shares is None else shares.reshape(losses.shape)
        weights = trial.weights[:pairs] * shares * (len(losses) // 2)
        scores = weights * (losses - np.average(losses, weights=shares))
        if rho < 1:
            if paired and len(losses) == 2:
                inside = self.sampler.update(z, weights[:1], losses.mean(axis=0)[None], rho) > 0
                tail = (inside & (losses[0] != losses[1])) * scores / self.sampler.mass
            else:
                tail = self.sampler.update(z, weights, losses, rho)
            if tail.any():
                scores = (1 - settings.mean_weight) * tail + settings.mean_weight * scores
        sides = scores.reshape(-1, 2, settings.directions, settings.scenarios).mean(axis=(0, 3))
        points = trial.parameters[:: settings.scenarios].reshape(2, settings.directions, -1)
        return self.spsa.tell(points, sides, settings, self.rng, averaging, project)
