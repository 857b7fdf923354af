"""Simultaneous-perturbation stochastic approximation, in a box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.optimize.settings import DescentSettings
from rsrl.optimize.steps import Adam, power_law


@dataclass
class SPSA:
    """A minimiser that needs only scores at pairs of opposite perturbations.

    For random signs ``d``, ``g = mean((f(x + c d) - f(x - c d)) d) / spread``, and then
    ``x <- clip(x - a g)``. This is Spall's estimate with ``spread`` in place of ``2 c``.

    Attributes:
        x: the current iterate.
        average: the mean of the last ``averaged`` iterates; ``x`` while there are none.
        spread: the running size of a score difference, which makes steps free of its unit.
    """

    x: Array
    low: Array
    high: Array
    adam: Adam
    average: Array
    averaged: int = 0
    spread: float = 0.0
    iteration: int = 0

    @classmethod
    def start(cls, x: Array, low: Array, high: Array) -> Self:
        return cls(x.copy(), low, high, Adam.start(len(x)), x.copy())

    def restart(self, x: Array) -> None:
        """Go on from ``x``, and forget the way so far."""
        self.x, self.average, self.averaged, self.adam = x, x.copy(), 0, Adam.start(len(x))

    def perturbation(self, settings: DescentSettings) -> float:
        """``c``, at this iteration."""
        decay = power_law(self.iteration, settings.decay_delay, settings.perturbation_decay)
        return settings.perturbation * decay

    def ask(self, settings: DescentSettings, rng: np.random.Generator) -> Array:
        """Return ``x + c d`` and ``x - c d`` for random signs ``d``: shape (2, directions, p).

        Near a bound the pair moves inward, so that no point lies outside the box.
        """
        size = np.minimum(self.perturbation(settings), (self.high - self.low) / 2)
        offsets = size * rng.choice((-1.0, 1.0), (settings.directions, len(self.x)))
        centre = np.clip(self.x, self.low + size, self.high - size)
        return np.clip([centre + offsets, centre - offsets], self.low, self.high)

    def tell(
        self,
        points: Array,
        scores: Array,
        settings: DescentSettings,
        rng: np.random.Generator,
        averaging: bool,
        project: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Step against ``scores`` of shape (2, directions), and return the gradient used.

        ``project`` takes the new iterate back towards where it is meant to stay, as the box does.
        """
        differences = scores[0] - scores[1]
        differences = np.sign(differences) * np.abs(differences) ** settings.difference_power
        size = float(np.abs(differences).mean())
        self.spread += (size - self.spread) * max(settings.RESCALING, 1 / (self.iteration + 1))
        gradient = differences @ np.sign(points[0] - points[1]) / len(differences)
        gradient /= self.spread or 1.0

        decay = power_law(self.iteration, settings.decay_delay, settings.lr_decay)
        direction = self.adam.direction(gradient) if settings.optimizer == "adam" else gradient
        step = -settings.lr * direction
        if settings.iterate_noise:
            step += settings.iterate_noise * rng.standard_normal(len(step))
        self.x = np.clip(self.x + decay * step, self.low, self.high)
        if project:
            self.x = project(self.x)
        self.iteration += 1

        self.averaged = self.averaged + 1 if averaging else 0
        if self.averaged > 1:
            moved = self.average + (self.x - self.average) / self.averaged
            self.average = np.clip(moved, self.low, self.high)
        else:
            self.average = self.x
        return gradient
