"""The search for one disturbance's limit: which level to try next, and what is known so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.endings import Endings
from rsrl.studies.stress.ranges import Range
from rsrl.studies.stress.sequential import Verdict, decide
from rsrl.studies.task import Task

# A level's episodes, times the limit. One that is still undecided gets more once the rest is done.
PATIENCE = 8, 24, 72


class Level(NamedTuple):
    """What the test of one level found."""

    level: float
    episodes: int
    failures: int
    verdict: Verdict


@dataclass(eq=False)
class Trial:
    """The episodes of one task. They count in their own order, whichever worker ends first.

    Attributes:
        sent, running: the episodes handed out so far, and the calls still under way.
        seconds: that its finished calls took.
        doubt: why it cannot be said to be tolerated, whatever its episodes show.
        error: what stopped it, if its simulator raised or died.
    """

    task: Task
    limit: float
    sent: int = 0
    running: int = 0
    seconds: float = 0.0
    doubt: str = ""
    error: Exception | None = None
    endings: Endings = field(default_factory=Endings)
    failed: Array = field(default_factory=lambda: np.zeros(0, bool))
    _early: dict[int, Array] = field(default_factory=dict)
    _decision: tuple[Verdict, int] = Verdict.UNDECIDED, 0

    def add(self, first: int, failed: Array) -> None:
        self._early[first] = failed
        while len(self.failed) in self._early:
            self.failed = np.append(self.failed, self._early.pop(len(self.failed)))
        self._decision = decide(self.failed, self.limit)

    def level(self, value: float, most: int) -> Level:
        """By its first ``most`` episodes."""
        verdict, count = self._decision
        if count > most or (verdict is Verdict.TOLERATED and (self.doubt or self.error)):
            verdict, count = Verdict.UNDECIDED, min(count, most)
        return Level(value, count, int(self.failed[:count].sum()), verdict)

    def needs_more(self, most: int) -> bool:
        undecided = self._decision[0] is Verdict.UNDECIDED
        return undecided and len(self.failed) < most and not self.error


class Limit(NamedTuple):
    """What is known of one disturbance.

    Attributes:
        tolerates: the largest level that was shown to keep the limit on failures.
        breaks_at: the least that was shown to break it.
        levels: all that were tried, in rising order.
        finished: whether the search ended by itself.
    """

    range: Range
    tolerates: float | None
    breaks_at: float | None
    levels: tuple[Level, ...]
    finished: bool

    @property
    def settled(self) -> bool:
        """Whether an end of the range decides it, or two levels bracket it closely."""
        if self.tolerates is None or self.breaks_at is None:
            return self.breaks_at == self.range.low or self.tolerates == self.range.high
        return self.range.is_narrow(self.tolerates, self.breaks_at)

    @property
    def share(self) -> tuple[float, float]:
        """What it tolerates and what breaks it, as shares of its range. The weakest sorts first."""
        low, width = self.range.low, self.range.high - self.range.low
        tolerates = -1 if self.tolerates is None else (self.tolerates - low) / width
        return tolerates, math.inf if self.breaks_at is None else (self.breaks_at - low) / width


class Bisection:
    """Tries the ends of a range, and then halves the gaps beside what is decided.

    Args:
        trial: gives the trial of a level.
    """

    def __init__(self, levels: Range, limit: float, trial: Callable[[float], Trial]) -> None:
        self.range, self._limit, self._trial = levels, limit, trial
        self.trials: dict[float, Trial] = {}
        self._round = 0

    @property
    def most(self) -> int:
        """The episodes that a level may take for now."""
        return math.ceil(PATIENCE[self._round] / self._limit)

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.trials.values())

    @property
    def settled(self) -> bool:
        return self._limit_so_far(False).settled

    def wanted(self) -> Trial | None:
        """The trial that must go on before anything else can be decided. None if it is over."""
        while (level := self._next_level()) is None:
            if self._round + 1 == len(PATIENCE) or self.settled:
                return None
            self._round += 1
        if level not in self.trials:
            self.trials[level] = self._trial(level)
        return self.trials[level] if self.trials[level].needs_more(self.most) else self.wanted()

    def limit(self) -> Limit:
        return self._limit_so_far(self.wanted() is None)

    def _limit_so_far(self, finished: bool) -> Limit:
        levels = [trial.level(x, self.most) for x, trial in sorted(self.trials.items())]
        breaks_at = next((x.level for x in levels if x.verdict is Verdict.BROKEN), None)
        kept = [x.level for x in levels if x.verdict is Verdict.TOLERATED]
        tolerates = max((x for x in kept if breaks_at is None or x < breaks_at), default=None)
        return Limit(
            self.range, tolerates, breaks_at, tuple(x for x in levels if x.episodes), finished
        )

    def _next_level(self) -> float | None:
        known, own = self._limit_so_far(False), self.range
        lower = own.low if known.tolerates is None else known.tolerates
        upper = own.high if known.breaks_at is None else known.breaks_at
        inside = sorted({lower, upper, *(x for x in self.trials if lower < x < upper)})
        for level in inside:
            if level not in self.trials or self.trials[level].needs_more(self.most):
                return level
        # Between two undecided levels the failure rate is too near the limit to be worth a test.
        gaps = [inside[:2]] * (known.tolerates is not None) + [inside[-2:]] * (
            known.breaks_at is not None
        )
        gaps = sorted(
            (x for x in gaps if len(x) == 2), key=lambda x: own.place(x[0]) - own.place(x[1])
        )
        return next((x for gap in gaps if (x := own.between(*gap)) is not None), None)
