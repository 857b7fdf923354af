"""Step rules and schedules."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.core.checks import Array

BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8  # Kingma and Ba's defaults
NEW1, NEW2 = 0.1, 0.001  # 1 - beta, written out: the subtraction would round differently


def power_law(iteration: int, delay: float, power: float) -> float:
    """``(1 + iteration / delay) ** -power``: 1 at first, and Spall's gain sequence later."""
    return float((1 + iteration / delay) ** -power)


@dataclass
class Adam:
    """Kingma and Ba's moments, applied to the gradient and not to the rate.

    ``m <- b1 m + (1 - b1) g`` and ``v <- b2 v + (1 - b2) g^2``. After ``t`` steps the direction is
    ``m / (1 - b1^t) / (sqrt(v / (1 - b2^t)) + epsilon)``.
    """

    first: Array
    second: Array
    count: int = 0

    @classmethod
    def start(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros(size))

    def direction(self, gradient: Array) -> Array:
        """Take a gradient in, and return the direction of the step."""
        self.count += 1
        self.first = BETA1 * self.first + NEW1 * gradient
        self.second = BETA2 * self.second + NEW2 * gradient**2
        spread = np.sqrt(self.second / (1 - BETA2**self.count))
        return self.first / (1 - BETA1**self.count) / (spread + EPSILON)
