"""The search: rounds of episodes that no estimate counts, at the true noise or louder."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.audit.runner import OutOfTime, Runner
from rsrl.audit.samplers.base import Draws, Mixture, Proposal
from rsrl.audit.samplers.shifts import WIDEST
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.layout import Layout
from rsrl.episodes.outcomes import Episodes

LARGEST_SHARE = 0.55  # of the budget, past which no further part of the search begins
OVERRUN = 2.0  # times the steps of as many plain episodes, at which a round is cut short
TRACED_VALUES = 1_000_000  # of a round's states
LEANING = 1 + 1e-9  # the scale that keeps rounds of leaning noise apart from those of the true one


class Round(NamedTuple):
    """Episodes with all normals times ``scale``. Tapes are unscaled, and weights for that scale."""

    mixture: Mixture
    tapes: Tapes
    episodes: Episodes
    ratios: Array  # of each proposal
    weights: Array
    effort: float
    scale: float

    @property
    def failures(self) -> int:
        return int(self.episodes.failed.sum())

    @property
    def rate(self) -> float:
        return float(self.weights @ self.episodes.failed / self.effort)


class Search:
    """Keeps the rounds, and hands on those of their episodes that are plain.

    Attributes:
        unit: the episodes of which the rounds' sizes are shares.
    """

    def __init__(self, runner: Runner, layout: Layout, keep: Callable[[Draws], None]) -> None:
        self.runner, self.layout, self._keep, self.rng = runner, layout, keep, runner.rng
        self.unit = runner.episodes
        self.rounds: list[Round] = []
        self.notes: list[str] = []

    @property
    def plain(self) -> Mixture:
        return Mixture.of(self.layout, {})

    @property
    def pilot(self) -> Round:
        """The larger of the plain rounds that it began with."""
        return self.rounds[:2][-1]

    @property
    def spent(self) -> bool:
        """Whether the search has had all that it may."""
        return self.runner.room < (1 - LARGEST_SHARE) * self.runner.episodes

    def size(self, share: float) -> int:
        return math.ceil(share * self.unit)

    def run(self, mixture: Mixture, count: int, scale: float = 1.0) -> Round:
        tapes, plain, effort = mixture.draw(count, self.rng)
        parts = []
        for rows, done in self.runner.pieces(tapes.scaled(scale), *self._limits(count)):
            parts.append(done)
            if scale == 1 and (own := plain[rows]).any():
                ones = np.ones(own.sum())
                self.runner.note_lengths(done.steps[own], ones)
                self._keep(Draws(tapes[rows][own], done[own], ones, len(ones)))
        done = Episodes.join(parts)
        tapes, effort = tapes[: len(done)], effort * len(done) / len(tapes)
        ratios = mixture.ratios(tapes, done.steps)
        weights = 1 / (ratios @ mixture.shares)
        self.rounds.append(Round(mixture, tapes, done, ratios, weights, effort, scale))
        return self.rounds[-1]

    def venture(self, work: Callable[[], object]) -> None:
        """Do work on draws far past the true ones, which an environment need not survive."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                work()
        except OutOfTime:
            raise
        except Exception as error:
            self.notes.append(f"the search left off where extreme draws raised {error!r}")

    def lean(self, count: int, spread: float) -> Round:
        """Offset each column of an episode's noise by one amount throughout.

        Louder noise that is bounded, or that chooses, only flips faster; this holds a side.
        """
        shape = count, self.runner.longest, min(self.runner.draws, WIDEST)
        offsets = spread * self.rng.standard_normal((count, 1, shape[2]))
        tapes = self.plain.draw(count, self.rng)[0]
        tapes = replace(tapes, windows=offsets + self.rng.standard_normal(shape))
        done = self.runner.run(tapes, *self._limits(count))
        tapes, count = tapes[: len(done)], len(done)
        ones = np.ones(count)  # their weights would be of no use; they serve as a start
        self.rounds.append(Round(self.plain, tapes, done, ones[:, None], ones, count, LEANING))
        return self.rounds[-1]

    def usual_fall(self) -> float | None:
        """The median return of the failures at the lowest scale that had any."""
        rounds = [each for each in self.rounds if each.failures]
        done = min(rounds, key=lambda each: each.scale).episodes if rounds else None
        return float(np.median(done.returns[done.failed])) if done else None

    def trials(self) -> list[tuple[Array, float]]:
        """Each round at the true noise: its failures' weights, summed and squared; its effort."""
        rounds = [each for each in self.rounds if each.scale == 1]
        hits = (each.weights[each.episodes.failed] for each in rounds)
        return [(np.array([x.sum(), x @ x]), y.effort) for x, y in zip(hits, rounds, strict=True)]

    def mixture(self, proposals: Mapping[str, Proposal], plain: float) -> Mixture:
        return Mixture.of(self.layout, proposals, plain)

    def _limits(self, count: int) -> tuple[int, float]:
        """Every how many steps to trace a round, and the most steps that it may take."""
        width = max((each.episodes.trace.states.shape[1] for each in self.rounds), default=64)
        steps = count * self.runner.length
        stride = math.ceil(steps * max(width, 20) / TRACED_VALUES)
        return stride, OVERRUN * steps if len(self.rounds) > 1 else math.inf
