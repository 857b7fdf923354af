"""Which of an environment's draws can be steered, and how they are laid out as one vector."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import RESET_DRAWS, TAPED, Tapes

MOST_RESET_DRAWS = 256  # in the scenario; any further ones are white noise
FARTHEST = 8.0  # standard deviations out to which an environment must take a scenario
MOST_STEP_DRAWS = 128  # in the vector; a longer episode's noise is steered in other ways


@dataclass(frozen=True)
class Layout:
    """A vector of normals: the declared scenario, the reset's draws, and a short episode's noise.

    Attributes:
        declared, reset: how many of the first two kinds.
        steps, width: the rows and the columns of white noise.
        taped: False leaves all but the declared scenario to ``reset(seed=...)``.
    """

    declared: int
    reset: int = 0
    steps: int = 0
    width: int = 0
    taped: bool = False

    @property
    def dim(self) -> int:
        """The size of a scenario."""
        return self.declared + self.reset

    @property
    def size(self) -> int:
        return self.dim + self.steps * self.width

    def covering(self, steps: int, width: int) -> Self:
        """With an episode's white noise, if there is little enough of it."""
        fits = self.taped and 0 < steps * width <= MOST_STEP_DRAWS
        return replace(self, steps=steps, width=width) if fits else self

    def parts(self, declared: Mapping[str, int]) -> dict[str, int]:
        return {**declared, **({RESET_DRAWS: self.reset} if self.reset else {})}

    def seeds(self, seeds: Array) -> Array:
        return seeds + TAPED * self.taped

    def tapes(self, vectors: Array, seeds: Array) -> Tapes:
        windows = vectors[:, self.dim :].reshape(len(vectors), self.steps, self.width)
        return Tapes.of(vectors[:, : self.dim], self.seeds(seeds), 1, windows)

    def at_noise(self, vectors: Array, seeds: Array, scale: float) -> Tapes:
        """Tapes on which every draw is ``scale`` times as far out."""
        if scale == 1:
            return self.tapes(vectors, seeds)
        inside = vectors.clip(-FARTHEST / scale, FARTHEST / scale)
        return replace(self, taped=True).tapes(inside, seeds).scaled(scale)

    def vectors(self, tapes: Tapes) -> Array:
        if not self.steps:
            return tapes.scenarios
        noise = tapes.noise(1, self.steps, range(self.width))
        return np.hstack([tapes.scenarios, noise.reshape(len(tapes), self.size - self.dim)])
