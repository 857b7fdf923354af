"""Running moments of the observations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.core.checks import Array

SMALLEST_SCALE = 0.02  # or a feature that is only noise would get a huge weight


@dataclass(frozen=True)
class Moments:
    """The count, mean and variance of each feature so far."""

    count: int
    mean: Array
    variance: Array

    @classmethod
    def start(cls, size: int) -> Self:
        return cls(0, np.zeros(size), np.ones(size))

    @property
    def scale(self) -> Array:
        return np.maximum(np.sqrt(self.variance), SMALLEST_SCALE)

    def merged(self, count: int, total: Array, squares: Array) -> "Moments":
        """These moments with ``count`` more observations, summed as deviations from ``mean``.

        With ``N`` in all, the mean moves by ``d = total / N``, and the variance becomes
        ``(self.count * variance + squares) / N - d ** 2``.
        """
        if not count:
            return self
        size = self.count + count
        variance = (self.count * self.variance + squares) / size - (total / size) ** 2
        return Moments(size, self.mean + total / size, np.maximum(variance, 0))
