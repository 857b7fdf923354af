"""Step rules and schedules."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.core.checks import Array


def power_law(iteration: int, delay: float, power: float) -> float:
    """``(1 + iteration / delay) ** -power``: 1 at first, and Spall's gain sequence later."""
    return float((1 + iteration / delay) ** -power)


@dataclass
class Adam:
    """Kingma and Ba's moments (0.9, 0.999), applied to the gradient and not to the rate."""

    first: Array
    second: Array
    count: int = 0

    @classmethod
    def start(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros(size))

    def direction(self, gradient: Array) -> Array:
        """Take a gradient in, and return the direction of the step."""
        self.count += 1
        self.first = 0.9 * self.first + 0.1 * gradient
        self.second = 0.999 * self.second + 0.001 * gradient**2
        spread = np.sqrt(self.second / (1 - 0.999**self.count))
        return self.first / (1 - 0.9**self.count) / (spread + 1e-8)
