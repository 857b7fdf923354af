"""The draws that a sampler may steer, and weighted batches of the episodes that they give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.sources import Sources
from rsrl.draws.tape import ADDRESSED, Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.simulator import SEEDS
from rsrl.risk.sample import effective_size
from rsrl.sampling.config import LIMITS


@dataclass(frozen=True)
class Space:
    """An episode's standard normals: a scenario, and a row of noise for each step.

    It grows as episodes show new sources and greater lengths. A proposal that was fitted in an
    earlier space moves the leading columns and rows of a later one.

    Attributes:
        taped: False leaves all but the declared scenario to ``reset(seed=...)``.
        horizon: the most steps that an episode has taken.
    """

    sources: Sources
    taped: bool = False
    horizon: int = 1

    @property
    def dim(self) -> int:
        return self.sources.dim

    @property
    def width(self) -> int:
        return self.sources.width if self.taped else 0

    @property
    def first_row(self) -> int:
        """The tape's first row with noise in it. Only noise wrappers read row 0, at the reset."""
        return 0 if self.sources.fixed else 1

    @property
    def rows(self) -> int:
        return self.horizon + 1 - self.first_row

    def including(self, done: Episodes) -> Self:
        """With room for whatever these episodes drew."""
        horizon = max(self.horizon, int(done.steps.max(initial=0)))
        return replace(self, sources=self.sources.including(done.census), horizon=horizon)

    def tapes(self, count: int, rng: np.random.Generator, leading: Array | None = None) -> Tapes:
        """Tapes from the true distribution, but for any ``leading`` columns of their scenarios."""
        scenarios = rng.standard_normal((count, self.dim))
        if leading is not None:
            scenarios[:, : leading.shape[1]] = leading
        seeds = SEEDS + rng.integers(SEEDS, size=count)  # training never uses these
        if not self.taped:
            return Tapes.of(scenarios, seeds)
        return Tapes.of(scenarios, ADDRESSED + seeds, sources=self.sources)

    def normals(self, tapes: Tapes, steps: Array) -> Iterator["Normals"]:
        """The normals of episodes that took so many steps, in parts that fit in memory."""
        size = LIMITS.values // (self.rows * (self.width + 1) + self.dim) + 1
        tapes = tapes.under(self.sources)
        for first in range(0, len(tapes), size):
            yield Normals(self, tapes[first : first + size], steps[first : first + size])


class Normals:
    """The standard normals that some episodes used.

    Attributes:
        scenarios: (episodes, dim).
        used: how many rows of noise each episode read. A density is taken over those alone.
    """

    def __init__(self, space: Space, tapes: Tapes, steps: Array) -> None:
        self._space, self._tapes = space, tapes
        self.scenarios, self.used = tapes.scenarios, steps + 1 - space.first_row

    @cached_property
    def noise(self) -> Array:
        """(episodes, rows, width), with 0 after each episode's end."""
        space = self._space
        noise = self._tapes.noise(space.first_row, space.rows, range(space.width))
        noise[np.arange(space.rows) >= self.used[:, None]] = 0
        return noise

    @cached_property
    def sums(self) -> Array:
        """Each column's sum over all of an episode's rows, also those past the horizon."""
        space, sums = self._space, self.noise.sum(axis=1)
        for i in np.flatnonzero(self.used > space.rows):
            rest = self._tapes[i : i + 1].noise(
                space.horizon + 1, self.used[i] - space.rows, range(space.width)
            )
            sums[i] += rest[0].sum(axis=0)
        return sums


class Batch(NamedTuple):
    """Independent weighted episodes, a row each.

    For any figure ``f`` of an episode, ``sum(weights * f) / effort`` is an unbiased estimate of
    its mean.

    Attributes:
        monte_carlo: which of them were drawn from the true distribution.
        whole: False if it holds failures only, and so speaks of nothing else.
        scale: the factor on every normal. Tapes are without it, and weights are for that scale.
    """

    tapes: Tapes
    episodes: Episodes
    weights: Array
    effort: float
    monte_carlo: Array
    whole: bool = True
    scale: float = 1.0

    @property
    def rate(self) -> float:
        return float(self.weights @ self.episodes.failed / self.effort)

    @property
    def effective_failures(self) -> float:
        return effective_size(self.weights * self.episodes.failed)

    def monte_carlo_part(self) -> "Batch":
        rows, ones = self.monte_carlo, np.ones(self.monte_carlo.sum())
        return Batch(self.tapes[rows], self.episodes[rows], ones, len(ones), rows[rows])


class Examples(NamedTuple):
    """Episodes to fit a proposal to.

    Attributes:
        ends: the step at which each one failed, or else its last.
    """

    tapes: Tapes
    ends: Array
    weights: Array
