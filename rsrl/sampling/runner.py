"""Runs one policy's episodes for an audit, and holds them to its budget of steps and of time."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from rsrl.core.checks import Array
from rsrl.core.watchdog import Watchdog
from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.faults import row_of
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import Split, Splitter
from rsrl.sampling.blame import ExtremeDraws, blaming
from rsrl.sampling.config import LIMITS


class OutOfTime(Exception):
    """The audit's ``seconds`` are over."""


class Runner:
    """The budget is ``episodes`` episodes, and the steps that so many Monte Carlo ones take.

    Attributes:
        calls: the episodes run. Splitting counts as the whole ones that its steps add up to.
        steps: all steps taken.
        longest: the most steps of an episode.
        speed: episodes a second, lately.
        strict: whether steps are limited too. Without it, just so many episodes run.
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
        simulator.watchdog = Watchdog(self.seconds)
        self.calls = self.steps = self.longest = 0
        self.speed, self.strict = math.inf, False
        self._pause = self.seconds  # when the episodes under way must stop
        self.on_piece: Callable[[], object] = lambda: None
        self._lengths = np.zeros(2)  # the steps of the Monte Carlo episodes, and their number
        self._piece = LIMITS.first_piece * (LIMITS.fast if simulator.fast else 1)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def length(self) -> float:
        """The mean length of a Monte Carlo episode."""
        total, weight = self._lengths
        return max(total / weight if weight else self.steps / max(self.calls, 1), 1)

    @property
    def monte_carlo(self) -> int:
        """How many of the episodes so far were Monte Carlo's."""
        return int(self._lengths[1])

    @property
    def policy_noise(self) -> tuple[str, ...]:
        """In words, the policy's own randomness if it has any. No sampler steers that."""
        policy, _, rules = self.bound
        acting = getattr(policy, "base", policy)
        draws = not rules.deterministic or any(getattr(acting, "draws", ()))
        return ("the policy's own noise",) if draws else ()

    @property
    def piece_steps(self) -> int:
        return LIMITS.piece_steps * (LIMITS.fast if self.simulator.fast else 1)

    @property
    def steps_left(self) -> float:
        return self.episodes * self.length - self.steps

    @property
    def room(self) -> int:
        """How many more Monte Carlo episodes the budget holds."""
        fitting = int(self.steps_left / self.length + 1e-6) if self.strict else self.episodes
        return min(self.episodes - self.calls, fitting)

    @contextmanager
    def holding_back(self, share: float) -> Iterator[None]:
        """Run out of time while this share of it is left."""
        self._pause = (1 - share) * self.seconds
        try:
            yield
        finally:
            self._pause = self.seconds

    def note_monte_carlo(self, steps: Array) -> None:
        """These episodes' lengths tell what the budget is in steps."""
        self._lengths += steps.sum(), len(steps)

    def count(self, done: Episodes) -> None:
        self.calls, self.steps = self.calls + len(done), self.steps + int(done.steps.sum())
        self.longest = max(self.longest, int(done.steps.max()))

    def run(
        self,
        tapes: Tapes,
        watch: int = 0,
        allowance: float = math.inf,
        steered: Array | bool = False,
    ) -> Episodes:
        return Episodes.join([done for _, done in self.pieces(tapes, watch, allowance, steered)])

    def pieces(
        self,
        tapes: Tapes,
        watch: int = 0,
        allowance: float = math.inf,
        steered: Array | bool = False,
    ) -> Iterator[tuple[slice, Episodes]]:
        """Run the tapes in turn, as far as ``allowance`` steps go, which is one at least.

        If the simulator breaks down, the episodes before that one are given first.

        Raises:
            OutOfTime: between two pieces.
            ExtremeDraws: the user's code raised an error on one of the ``steered`` tapes.
        """
        steered, first = np.broadcast_to(steered, len(tapes)), 0
        try:
            for rows, done in self._pieces(tapes, watch, allowance, bool(steered.any())):
                first = rows.stop
                yield rows, done
            return
        except Exception as caught:
            error = (isinstance(caught, ExtremeDraws) and caught.__cause__) or caught
            if (row := row_of(error, tapes)) is None or (error is not caught and steered[row]):
                raise
        with suppress(Exception):  # it may break down again, or the time may be over
            for rows, done in self._pieces(tapes[first:row], watch, math.inf, bool(steered.any())):
                yield slice(first + rows.start, first + rows.stop), done
        raise error

    def _pieces(
        self, tapes: Tapes, watch: int, allowance: float, steered: bool
    ) -> Iterator[tuple[slice, Episodes]]:
        first, steps = 0, self.steps
        ready, start, end = None, 0, 0  # the episodes from `start` to `end` have been run
        while first < len(tapes):
            spent = self.steps - steps  # steered episodes may last far longer than others
            length = min(2 * spent / first, self.longest) if first else self.longest
            size = int(min(self._piece, (allowance - spent) / max(length, 1) + 1e-6))
            if first and size < 1:
                return
            rows = slice(first, first := min(first + max(size, 1), len(tapes)))
            if ready is None or first > end:
                began, sure = self._check_clock(), (allowance - spent) / max(self.longest, 1)
                parts = [ready.between(rows.start - start, end - start)] if ready else []
                last = max(first, int(min(end + self._ahead(), rows.start + sure, len(tapes))))
                with blaming(steered):
                    parts.append(self.bound.run(self.simulator, tapes[end:last], watch))
                self.speed = (last - end) / max(self.elapsed - began, 1e-6)
                ready, start, end = Episodes.join(parts), rows.start, last
            done = ready.between(rows.start - start, first - start)
            done.returns = at_worst(done.returns, done.diverged)
            self.count(done)
            timed = self.speed * self.seconds / LIMITS.timed_pieces
            most = max(min(self.piece_steps / self.length, timed), LIMITS.first_piece)
            self._piece = int(min(LIMITS.first_piece * self._piece, most))
            yield rows, done
            self.on_piece()

    def split(self, tapes: Tapes, splitter: Splitter, most: int) -> Split:
        """Split within about the steps of ``most`` episodes, and a step for each root's reset."""
        self._check_clock()
        policy, parameters, rules = self.bound
        allowance = min(most, self.room - len(splitter.originals)) * self.length - len(tapes)
        with blaming(steered=True):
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
        seconds = min(
            max(LIMITS.shared_seconds, shares * LIMITS.block_seconds),
            self.seconds / LIMITS.timed_pieces,
        )
        return max(shares, self.speed * seconds)

    def _check_clock(self) -> float:
        if (elapsed := self.elapsed) > self._pause and self._lengths[1]:
            raise OutOfTime
        return elapsed
