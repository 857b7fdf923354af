"""What training maximises."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.risk.sample import tail_threshold


@dataclass(frozen=True)
class Objective:
    """``mean_weight * mean + (1 - mean_weight) * CVaR(rho) - multiplier * failure rate``.

    All three are of episodes whose noise is ``noise_scale`` times the environment's own. The
    default is the mean return.
    """

    rho: float = 1.0
    mean_weight: float = 1.0
    multiplier: float = 0.0
    noise_scale: float = 1.0

    @property
    def unshifted(self) -> float:
        """The share of scenarios drawn by Monte Carlo, since weights only add noise to a mean."""
        return 0.5 if self.multiplier else self.mean_weight

    def losses(self, episodes: Episodes) -> Array:
        """Each episode's loss. The descent mixes their mean with the mean of their tail."""
        return self.multiplier * episodes.failed - at_worst(episodes.discounted, episodes.diverged)


def with_outliers_failed(episodes: Episodes, weights: Array, fence: float | None) -> Episodes:
    """Mark as failed the returns that lie ``fence`` median absolute deviations under the median."""
    if fence is None:
        return episodes
    returns = at_worst(episodes.discounted, episodes.diverged)
    median = partial(tail_threshold, weights=weights / weights.mean(), rho=0.5)
    middle = median(returns)
    outlying = returns < middle - fence * median(np.abs(returns - middle))
    failed_at = np.where(outlying & ~episodes.failed, episodes.steps, episodes.failed_at)
    return replace(episodes, failed_at=failed_at, fatal=episodes.fatal | outlying)
