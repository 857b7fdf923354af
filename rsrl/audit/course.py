"""The course of one policy's audit: search, freeze, and then spend the rest on the estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsrl.audit.diagnostics import unrepeated
from rsrl.audit.estimates import failure_rate
from rsrl.audit.intervals import Figure
from rsrl.audit.runner import OutOfTime, Runner
from rsrl.audit.samplers.base import Draws
from rsrl.audit.samplers.choice import Plan, choose
from rsrl.audit.samplers.search import Search
from rsrl.audit.tally import Kept, Tally
from rsrl.core.checks import InputError
from rsrl.core.interrupts import Interrupts
from rsrl.episodes.layout import Layout
from rsrl.episodes.probes import ELSEWHERE, probe

FEWEST_TO_ADAPT = 1000  # with fewer episodes, a search cannot learn enough to pay
LARGEST_ROUND = 8192  # episodes that are drawn at a time
ROUND, LAST_ROUND = 0.1, 0.002  # of the budget: the usual one, and the least that is worth running
SPLIT_RESERVE = 0.03  # of the budget, which splitting leaves, since its cost is uncertain
SHOWN_SHARE, MOST_SHOWN = 0.003, 30  # failures that are replayed, to see where they go


class Wishes(NamedTuple):
    """The arguments of ``evaluate`` that say how to sample and when to stop."""

    rho: float
    importance_sampling: bool
    splitting: bool | None = False
    precision: float | None = None

    def adaptive(self, episodes: int) -> bool:
        return bool(self.splitting) or (self.importance_sampling and episodes >= FEWEST_TO_ADAPT)


class Audit:
    """Whenever it is stopped, its tallies give sound figures.

    Attributes:
        plain: the search's plain episodes; if nothing beats them, the estimate goes on here.
        stopped: why it ended.
        shown: how many failures the budget holds back for replays.
    """

    def __init__(self, runner: Runner, wishes: Wishes) -> None:
        self.runner, self.wishes = runner, wishes
        self._rng = runner.rng.spawn(1)[0]
        self.plain = self._whole = Tally(1.0, self._rng)
        self._split: Tally | None = None
        self.search = Search(runner, Layout(runner.simulator.dim), self._adding(self.plain))
        self.plan: Plan | None = None
        self.warnings: tuple[str, ...] = ()
        self.stopped, self.shown, self._reserve = "budget", 0, 0

    @property
    def tallies(self) -> tuple[Tally, Tally | None]:
        """Those of the whole episodes and of splitting, or the plain one until they have more.

        Splitting says nothing until it has found a failure.
        """
        split = self._split if self._split and self._split.count else None
        return self._whole if self._whole.count > min(self.plain.count, 100) else self.plain, split

    @property
    def rate(self) -> Figure:
        whole, split = self.tallies
        return failure_rate(split or whole)

    def run(self) -> None:
        try:
            self._spend(self.freeze())
        except OutOfTime:
            self.stopped = "seconds"
        except KeyboardInterrupt:
            if self.plain.count < 2:
                raise
            self.stopped = "interrupt"

    def freeze(self, like: "Audit | None" = None) -> Plan:
        """Search, if there are episodes enough. An audit ``like`` it has probed the environment."""
        runner, search, wishes = self.runner, self.search, self.wishes
        plan = Plan(search.plain)
        if wishes.adaptive(runner.episodes):
            runner.strict = True
            search.layout = like.search.layout if like else self._probe()
            if search.layout.taped or search.layout.dim:
                hurried = wishes.precision is not None or runner.seconds < math.inf
                plan = choose(search, *wishes[:3], hurried)
            self.shown = min(int(SHOWN_SHARE * runner.episodes), MOST_SHOWN) * bool(search.rounds)
            self._reserve = 1 + self.shown
        self.plan = plan
        return plan

    @property
    def room(self) -> int:
        """How many more episodes the estimate may run."""
        return self.runner.room - self._reserve

    @property
    def least_round(self) -> float:
        return LAST_ROUND * self.runner.episodes * self.runner.strict

    def repeat(self, worst: Kept | None) -> tuple[str, ...]:
        """Run the worst episode again, alone, and warn if it differs."""
        assert worst
        policy, parameters, rules = self.runner.bound
        again = self.runner.simulator.run_here(policy, parameters, worst.tapes[:1], rules)
        self.runner.steps += int(again.steps.sum())
        return unrepeated(worst.episodes.returns[:1], again)

    def status(self) -> tuple[float, str]:
        """The share of the budget that is spent, and the rate so far in words."""
        runner = self.runner
        share = max(runner.calls / runner.episodes, runner.elapsed / runner.seconds)
        words = f"{runner.calls:,} episodes: "
        if self.plan is None or not self.plain.count:
            return min(share, 1), words + "searching"
        rate = self.rate
        low, high = (f"{end:.2g}" for end in rate.interval)
        return min(share, 1), words + f"failure rate {rate.value:.2g} ({low} to {high})"

    def _probe(self) -> Layout:
        layout, elsewhere, episodes = probe(self.runner.bound, self.runner.simulator)
        for done in episodes:
            self.runner.count(done)
        if elsewhere and self.wishes.splitting:
            raise InputError(f"splitting cannot apply: {ELSEWHERE}")
        self.warnings += (ELSEWHERE,) * elsewhere
        return layout

    def _spend(self, plan: Plan) -> None:
        runner, precision = self.runner, self.wishes.precision
        if not plan.mixture.plain:
            self._whole = Tally(plan.mixture.heaviest, self._rng, unsteered=plan.unsteered)
        if plan.splitting:
            self._split = Tally(plan.splitting.heaviest, self._rng, whole=False)
        spent = np.zeros(2)  # the steps of whole episodes, and of splitting
        while (room := self.room) > self.least_round:
            size, before = min(room, self._round()), runner.steps
            splits = spent[1] <= plan.split_share * spent.sum()
            splits &= room > SPLIT_RESERVE * runner.episodes or not spent[1]
            if plan.splitting and self._split and splits:
                draws, tally = plan.splitting.sample(runner, min(size, room // 2)), self._split
            else:
                draws, tally = plan.mixture.sample(runner, size), self._whole
            for each in draws:
                self._adding(tally)(each)
            spent[int(tally is self._split)] += runner.steps - before
            if precision and relative_width(self.rate) <= precision:
                self.stopped = "precision"
                return

    def _round(self) -> int:
        """The episodes until the next look at the precision, or the next turn of splitting."""
        runner = self.runner
        turns = math.ceil(ROUND * runner.episodes) if self._split else LARGEST_ROUND
        if self.wishes.precision:
            turns = max(runner.calls // 5, 50)
        timed = runner.speed * runner.seconds * ROUND + 1
        return int(min(turns, timed, LARGEST_ROUND))

    @staticmethod
    def _adding(tally: Tally) -> Callable[[Draws], None]:
        def add(draws: Draws) -> None:
            with Interrupts(worth_waiting=lambda: True):  # half an addition would spoil the sums
                tally.add(draws)

        return add


def relative_width(rate: Figure) -> float:
    """How far the interval reaches from the estimate, as a share of that."""
    low, high = rate.interval
    return max(high / rate.value - 1, 1 - low / rate.value) if rate.value else math.inf
