"""Runs one policy's episodes for an audit, and holds them to its budget of steps and of time."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import Split, Splitter

# Between two pieces of work the clock is read and progress is shown; Ctrl-C loses one.
PIECE_STEPS, FAST_PIECE_STEPS = 50_000, 2_000_000  # a few seconds of each kind of back end
FIRST_PIECE, FAST_FIRST_PIECE = 8, 512  # episodes; each next piece is `GROWTH` times the last
GROWTH = 4
CAUTION = 1.5  # times their mean length so far, what the next episodes are taken to last
SHARED_SECONDS = 2.0  # of work for every worker at a time: long beside the wait for the last one
BLOCK_SECONDS = 0.1  # or so many for each block, if that is more: ten times what Dask takes for one
TIMED_PIECES = 10  # the fewest that fit into a time limit


class OutOfTime(Exception):
    """The audit's ``seconds`` are over."""


class Runner:
    """The budget is ``episodes`` episodes, and the steps that so many plain ones take.

    Attributes:
        calls: the episodes run. Splitting counts as the whole ones that its steps add up to.
        steps: all steps taken.
        longest, draws: the most steps of an episode, and the most draws of a step.
        speed: episodes a second, lately.
        strict: whether steps are limited too. A plain audit runs just the episodes asked for.
    """

    def __init__(
        self,
        simulator: Simulator,
        bound: BoundPolicy,
        rng: np.random.Generator,
        episodes: int,
        seconds: float | None = None,
    ) -> None:
        self.simulator, self.bound, self.rng, self.episodes = simulator, bound, rng, episodes
        self.seconds, self._start = seconds or math.inf, time.monotonic()
        self.calls = self.steps = self.longest = self.draws = 0
        self.speed, self.strict = math.inf, False
        self.on_piece: Callable[[], object] = lambda: None
        self._lengths = np.zeros(2)  # a weighted sum of plain lengths, and the sum of the weights
        self._piece = FAST_FIRST_PIECE if simulator.fast else FIRST_PIECE

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def length(self) -> float:
        """The mean length of a plain episode."""
        total, weight = self._lengths
        return max(total / weight if weight else self.steps / max(self.calls, 1), 1)

    @property
    def piece_steps(self) -> int:
        return FAST_PIECE_STEPS if self.simulator.fast else PIECE_STEPS

    @property
    def steps_left(self) -> float:
        return self.episodes * self.length - self.steps

    @property
    def room(self) -> int:
        """How many more plain episodes the budget holds."""
        fitting = int(self.steps_left / self.length + 1e-6) if self.strict else self.episodes
        return min(self.episodes - self.calls, fitting)

    def note_lengths(self, steps: Array, weights: Array) -> None:
        self._lengths += steps @ weights, weights.sum()

    def count(self, done: Episodes) -> None:
        self.calls, self.steps = self.calls + len(done), self.steps + int(done.steps.sum())
        self.longest = max(self.longest, int(done.steps.max()))
        self.draws = max(self.draws, done.draws)

    def run(self, tapes: Tapes, watch: int = 0, allowance: float = math.inf) -> Episodes:
        return Episodes.join([done for _, done in self.pieces(tapes, watch, allowance)])

    def pieces(
        self, tapes: Tapes, watch: int = 0, allowance: float = math.inf
    ) -> Iterator[tuple[slice, Episodes]]:
        """Run the tapes in turn, as far as ``allowance`` steps go, which is one at least.

        Raises:
            OutOfTime: between two pieces.
        """
        first, steps = 0, self.steps
        ready, start, end = None, 0, 0  # the episodes from `start` to `end` have been run
        while first < len(tapes):
            spent = self.steps - steps  # steered episodes may last far longer than plain ones
            length = min(CAUTION * spent / first, self.longest) if first else self.longest
            size = int(min(self._piece, (allowance - spent) / max(length, 1) + 1e-6))
            if first and size < 1:
                return
            rows = slice(first, first := min(first + max(size, 1), len(tapes)))
            if ready is None or first > end:
                began, sure = self._check_clock(), (allowance - spent) / max(self.longest, 1)
                parts = [ready.between(rows.start - start, end - start)] if ready else []
                last = max(first, int(min(end + self._ahead(), rows.start + sure, len(tapes))))
                parts.append(self.bound.run(self.simulator, tapes[end:last], watch))
                self.speed = (last - end) / max(self.elapsed - began, 1e-6)
                ready, start, end = Episodes.join(parts), rows.start, last
            done = ready.between(rows.start - start, first - start)
            done.returns = at_worst(done.returns, done.diverged)
            self.count(done)
            timed = self.speed * self.seconds / TIMED_PIECES
            most = max(min(self.piece_steps / self.length, timed), FIRST_PIECE)
            self._piece = int(min(GROWTH * self._piece, most))
            yield rows, done
            self.on_piece()

    def split(self, tapes: Tapes, splitter: Splitter) -> Split:
        """Split these roots. Each costs the budget a step for its reset."""
        self._check_clock()
        policy, parameters, rules = self.bound
        allowance = self.room * self.length - len(tapes)
        split = self.simulator.split(policy, parameters, tapes, rules, splitter, allowance)
        split.episodes.returns = at_worst(split.episodes.returns, split.episodes.diverged)
        self.steps += split.steps
        self.calls += math.ceil((split.steps + len(tapes)) / self.length)
        self.on_piece()
        return split

    def _ahead(self) -> float:
        """The episodes that keep all workers busy for a while.

        A piece is the same however many they are, so that results are too. They run several.
        """
        if (shares := self.simulator.shares()) == 1 or self.speed == math.inf:
            return shares
        seconds = min(max(SHARED_SECONDS, shares * BLOCK_SECONDS), self.seconds / TIMED_PIECES)
        return max(shares, self.speed * seconds)

    def _check_clock(self) -> float:
        if (elapsed := self.elapsed) > self.seconds and self._lengths[1]:
            raise OutOfTime
        return elapsed
