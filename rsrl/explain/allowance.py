"""The steps and the time that experiments may take."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.recording import Recording, recorded
from rsrl.sampling.blame import blaming
from rsrl.sampling.runner import Runner

PIECE = 64  # episodes at a time, whose tapes are all in memory


class Allowance:
    """Runs episodes for as long as the next one is sure to fit.

    Attributes:
        steps: those taken so far.
    """

    def __init__(self, runner: Runner, most_steps: float, seconds: float) -> None:
        self.runner, self.steps, self._most = runner, 0, most_steps
        self._deadline, self._held = time.monotonic() + seconds, 0.0
        self._speed = runner.steps / max(runner.elapsed, 1e-6)  # steps a second

    @property
    def steps_left(self) -> float:
        in_time = (self._deadline - time.monotonic()) * self._speed
        return min(self._most - self.steps, in_time) - self._held

    @property
    def episodes_left(self) -> float:
        return self.steps_left / self.runner.length

    @contextmanager
    def holding_back(self, share: float) -> Iterator[None]:
        """Leave this share of what remains for later."""
        before = self._held
        self._held += share * max(self.steps_left, 0)
        try:
            yield
        finally:
            self._held = before

    def run(self, count: int, tapes: Callable[[slice], Tapes]) -> Episodes | None:
        """As many of ``count`` episodes as fit, in order. ``tapes`` makes a part of them."""
        runner, parts, first = self.runner, [], 0
        while size := self._fitting(min(count - first, PIECE), runner.longest):
            with blaming(steered=True):
                done = runner.bound.run(runner.simulator, tapes(slice(first, first + size)))
            parts.append(self._counted(done))
            first += size
        return Episodes.join(parts) if parts else None

    def affordable(self, lengths: Array) -> int:
        """How many of the first of these episodes fit, whose lengths are known."""
        return int((np.cumsum(lengths) <= self.steps_left).sum())

    def record(self, tapes: Tapes) -> tuple[Episodes, list[Recording]]:
        with blaming(steered=True):
            done, recordings = recorded(self.runner.bound, self.runner.simulator, tapes, True)
        return self._counted(done), recordings

    def run_here(self, tapes: Tapes, horizon: int | None = None) -> Episodes:
        """In this process, where scripts can be read afterwards. A ``horizon`` is traced."""
        policy, parameters, rules = self.runner.bound
        rules = rules._replace(horizon=horizon, watch=horizon or 0)
        with blaming(steered=True):
            return self._counted(self.runner.simulator.run_here(policy, parameters, tapes, rules))

    def _fitting(self, wanted: int, length: int) -> int:
        return max(min(wanted, math.floor(self.steps_left / max(length, 1))), 0)

    def _counted(self, done: Episodes) -> Episodes:
        self.steps += int(done.steps.sum())
        return done
