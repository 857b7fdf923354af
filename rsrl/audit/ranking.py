"""Which of several policies is best: a race on shared episodes, which clear losers leave early.

The policies that remain hold the best one with a chance of at least 95%. For that, the best one
must survive a test against each rival at each look, and the error is divided among all of those.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations

from scipy.special import ndtri

from rsrl.audit.breakdowns import reporting
from rsrl.audit.course import Audit, Options
from rsrl.audit.paired import SharedEpisodes, search_each
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Seed, check_rho, make_rng
from rsrl.core.limits import check_episodes
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.config import LIMITS
from rsrl.sampling.intervals import Estimate
from rsrl.sampling.runner import Runner

ERROR = 0.05  # the chance of dropping the best policy; the last look has half of it
BUDGET = 0.45  # of the steps that an audit of each policy may take
LOOKS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # the shares of the budget at which policies are compared
COUNTABLE = 3  # failures at the first look, with fewer of which a search is needed


@dataclass(frozen=True)
class Standing:
    """One policy's figures, from the episodes that it ran.

    Attributes:
        place: among the policies as they were given.
        dropped: the figure by which another was shown to be better, ``"failure_rate"`` or
            ``"cvar"``; or None if it may be the best.
    """

    place: int
    mean: Estimate
    cvar: Estimate
    failure_rate: Estimate
    value_at_risk: float
    failure_bound: float
    sampling: str
    episodes: int
    steps: int
    dropped: str | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Ranking:
    """The policies, best first.

    Attributes:
        by: ``"failure_rate"``; or ``"cvar"``, if none of those that remain has failed.
        stopped: by the ``"budget"``, the ``"seconds"`` or an ``"interrupt"``; or ``"decided"``.
    """

    standings: tuple[Standing, ...]
    by: str
    rho: float
    failure_rule: str
    stopped: str
    warnings: tuple[str, ...]

    @property
    def contenders(self) -> tuple[Standing, ...]:
        """Those that cannot be told from the best. If it is only one, that is the best."""
        return tuple(x for x in self.standings if x.dropped is None)


def rank(
    policies: Sequence[PolicyLike],
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
    cluster: str | None = None,
    seconds: float | None = None,
    show: Callable[[float, str], None] = lambda share, words: None,
) -> Ranking:
    """Rank by the failure rate, or else by the CVaR. The arguments are those of ``evaluate``.

    No policy runs more than ``episodes``. Together they take less than half the steps of an audit
    of each, or those of two audits if that is more.
    """
    warnings, count, rng = check_rho(rho), check_episodes(episodes), make_rng(seed)
    with closing(Simulator(env, workers, failure, measuring=True, cluster=cluster)) as simulator:
        bound = [bind(policy, simulator, deterministic) for policy in policies]

        def audit_of(place: int, budget: int) -> Audit:
            runner = Runner(simulator, bound[place], rng, budget)
            return Audit(runner, Options(rho, importance_sampling))

        race = _Race(audit_of, len(policies), count, seconds or math.inf, show)
        with reporting(race.shared.audits[0]):
            warnings += race.shared.audits[0].effects.warnings()
            stopped = race.run()
            standings = race.standings()
        warnings += simulator.warnings
    return Ranking(standings, race.by, float(rho), simulator.rule.description, stopped, warnings)


class _Race:
    """Begins on Monte Carlo episodes, and starts again on steered ones if failures are too rare.

    Attributes:
        running: the policies still in the race, each with its place in ``shared``.
    """

    def __init__(
        self,
        audit_of: Callable[[int, int], Audit],
        size: int,
        episodes: int,
        seconds: float,
        show: Callable[[float, str], None],
    ) -> None:
        self._audit_of, self._episodes, self._show = audit_of, episodes, show
        self._seconds, self._start = seconds, time.monotonic()
        audits = [audit_of(place, episodes) for place in range(size)]
        self.shared = self._plain = SharedEpisodes(audits, [x.search.monte_carlo for x in audits])
        self.running = {place: place for place in range(size)}
        self._runners = [[audit.runner] for audit in audits]
        self._options = audits[0].options
        self._dropped: list[Standing] = []

    def run(self) -> str:
        """Race to the end, and say what ended it."""
        try:
            for share in LOOKS:
                try:
                    self._spend(share)
                except ExtremeDraws:  # the environment cannot take steered episodes
                    self._return_to_monte_carlo()
                    self._spend(share)
                self._drop_losers(share)
                if len(self.running) == 1:
                    return "decided"
                if share == LOOKS[0]:
                    self._search_if_failures_are_rare()
        except KeyboardInterrupt:
            if not self.shared.count(next(iter(self.running.values()))):
                self._return_to_monte_carlo()
            if not self._plain.count(0):
                raise
            return "interrupt"
        return "seconds" if self._time_spent >= 1 else "budget"

    @property
    def by(self) -> str:
        samples = map(self.shared.sample, self.running.values())
        return "failure_rate" if any(x.rows.failed.any() for x in samples) else "cvar"

    def standings(self) -> tuple[Standing, ...]:
        def merit(x: Standing) -> tuple[bool, float, float]:
            rate = x.failure_rate.value
            if x.sampling == "importance" and not rate:  # its search may only have had bad luck
                rate = x.failure_rate.interval[1]
            return x.dropped is not None, rate, -x.cvar.value

        remaining = [self._standing(place, None) for place in self.running]
        return tuple(sorted(remaining + self._dropped, key=merit))

    @property
    def _time_spent(self) -> float:
        return (time.monotonic() - self._start) / self._seconds

    @property
    def _episodes_in_time(self) -> float:
        """How many each policy in the race could run, in all of the time."""
        return self._seconds / sum(1 / self._runners[place][0].speed for place in self.running)

    @property
    def _steps(self) -> int:
        return sum(runner.steps for runners in self._runners for runner in runners)

    @property
    def _budget(self) -> float:
        """In steps, less those that repeat each policy's worst episode at the end."""
        firsts = [runners[0] for runners in self._runners]
        audits = self._episodes * sum(runner.length for runner in firsts)
        return max(BUDGET, 2 / len(firsts)) * audits - sum(runner.longest for runner in firsts)

    def _room(self, share: float) -> int:
        """The episodes that each policy in the race may run, within this share of the budget."""
        length = sum(self._runners[place][0].length for place in self.running)
        alone = self._episodes - max(self._calls(place) for place in self.running)
        return int(min((share * self._budget - self._steps) / length, alone))

    def _calls(self, place: int) -> int:
        return sum(runner.calls for runner in self._runners[place])

    def _spend(self, share: float) -> None:
        """Run rounds up to this share of the steps or of the time, and at least one in all."""
        places = list(self.running.values())
        while (room := self._room(share)) > 0 or not self.shared.count(places[0]):
            if (done := self.shared.count(places[0])) and self._time_spent >= share:
                return
            room = room // 2 if share == 1 else room  # lengths vary, so near the end by halves
            in_time = self._episodes_in_time / LIMITS.timed_pieces if done else LIMITS.first_piece
            self.shared.run(places, max(int(min(room, in_time)), 1 if done else 2))
            spent = max(self._steps / self._budget, self._time_spent)
            self._show(min(spent, 1), f"{len(places)} of {len(self._runners)} policies remain")

    def _drop_losers(self, share: float) -> None:
        error = ERROR / 2 if share == 1 else ERROR / 2 / (len(LOOKS) - 1)
        needed, by, losers = -ndtri(error / (len(self._runners) - 1)), self.by, set()
        if by == "cvar" and share < 1 and self.shared.audits[0].runner.simulator.rule.can_fail:
            return  # failures may yet be met, and they count first
        for (first, i), (second, j) in combinations(self.running.items(), 2):
            pair = self.shared.pair(i, j)
            lead = pair.cvar(self._options.rho).z if by == "cvar" else -pair.rate().z
            if abs(lead) > needed:
                losers.add(first if lead > 0 else second)
        for place in sorted(losers):
            self._dropped.append(self._standing(place, by))
            del self.running[place]

    def _search_if_failures_are_rare(self) -> None:
        fewest = min(self.shared.sample(i).monte_carlo.hits for i in self.running.values())
        budget = int(min(self._room(1), self._episodes_in_time))
        if fewest >= COUNTABLE or not self._options.searches(budget):
            return
        audits = [self._audit_of(place, budget) for place in self.running]
        for place, audit in zip(self.running, audits, strict=True):
            self._runners[place].append(audit.runner)
        self._show(LOOKS[0], "searching")
        shared = SharedEpisodes(audits, search_each(audits))
        if shared.steered:
            self.shared = shared
            self.running = {place: i for i, place in enumerate(self.running)}

    def _return_to_monte_carlo(self) -> None:
        self.shared = self._plain
        self.running = {place: place for place in self.running}

    def _standing(self, place: int, dropped: str | None) -> Standing:
        sample, rho = self.shared.sample(self.running[place]), self._options.rho
        warnings = self.shared.warnings(self.running[place])
        return Standing(
            place,
            sample.mean(),
            sample.cvar(rho),
            sample.rate(),
            sample.value_at_risk(rho),
            sample.bound(),
            "importance" if sample.steered else "plain",
            self._calls(place),
            sum(runner.steps for runner in self._runners[place]),
            dropped,
            warnings,
        )
