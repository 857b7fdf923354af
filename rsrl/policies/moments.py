"""Running moments of the observations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rsrl.core.checks import Array

USUAL_FLOOR = 0.02  # under a scale, or a feature that training stills would get a huge weight
NOISE_FLOOR = 4.0  # times a sensor's noise: a feature that is only that noise stays small
ROUNDING = 1e-6  # of a feature's mean: a smaller spread may be rounding, of it or of its sums
DUST = 1e-14  # of the largest feature: a smaller spread is what arithmetic leaves of a zero
LARGE = 100.0  # a feature of this size cannot be taken as it is, even for one iteration


@dataclass(frozen=True)
class Moments:
    """The count, mean and variance of each feature so far.

    Attributes:
        floor: each feature's least scale, in its own unit; 0 until it has been seen to vary.
    """

    count: int
    mean: Array
    variance: Array
    floor: Array

    @classmethod
    def start(cls, size: int) -> Self:
        return cls(0, np.zeros(size), np.ones(size), np.zeros(size))

    @cached_property
    def scale(self) -> Array:
        unvaried = np.maximum(USUAL_FLOOR, ROUNDING * np.abs(self.mean))
        return np.maximum(np.sqrt(self.variance), np.where(self.floor, self.floor, unvaried))

    def guessed(self, mean: Array, mean_square: Array) -> "Moments":
        """For the first iteration: large features are brought to order 1. Merging forgets this."""
        large = mean_square > LARGE**2
        return replace(self, mean=mean * large, variance=np.where(large, mean_square, 1.0))

    def merged(
        self, count: int, total: Array, squares: Array, noise: Array | float = 0.0
    ) -> "Moments":
        """These moments with ``count`` more observations, summed as deviations from ``mean``.

        With ``N`` in all, the mean moves by ``d = total / N``, and the variance becomes
        ``(self.count * variance + squares) / N - d ** 2``. A feature's first spread shows its
        unit, and becomes its floor if that is under the usual one. ``noise`` is the sensors'.
        """
        if not count:
            return self
        size = self.count + count
        mean = self.mean + total / size
        variance = (self.count * self.variance + squares) / size - (total / size) ** 2
        spread = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        varies = spread > np.maximum(ROUNDING * np.abs(mean), DUST * spread.max())
        first = np.minimum(np.maximum(spread, NOISE_FLOOR * noise), USUAL_FLOOR)
        floor = np.where(self.floor, self.floor, first * varies)
        return Moments(size, mean, np.maximum(variance, 0), floor)
