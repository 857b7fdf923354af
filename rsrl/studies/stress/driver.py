"""A stress test: every disturbance's bisection, sharing the cores and a time budget."""

import time
from collections.abc import Callable
from concurrent import futures
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from rsrl.backends import codec
from rsrl.core.checks import InputError, check_number
from rsrl.core.executor import LocalExecutor, count_workers, thread_caps
from rsrl.core.watchdog import Watchdog
from rsrl.episodes.effects import Effects
from rsrl.episodes.rollout import MOST_FEATURES
from rsrl.studies.audits import Audit
from rsrl.studies.stress import episodes as workers
from rsrl.studies.stress.bisection import Bisection, Limit, Trial
from rsrl.studies.stress.ranges import Asked, Range, ranges
from rsrl.studies.stress.sequential import fewest_to_tolerate

LEAST_LIMIT = 1e-5  # under it, a level takes more Monte Carlo episodes than any laptop runs
PILOT = 4  # episodes, which tell the scale of the observations
FIRST_CALL = 16  # episodes; each later call of a level takes up to three times all before it
CALL_SECONDS = 3.0  # and about this long at the most


@dataclass(frozen=True)
class Tolerances:
    """What a stress test found.

    Attributes:
        limits: weakest first.
        errors: what the simulator raised, by the setting at which it did.
        interrupted: whether Ctrl-C ended it.
    """

    limits: tuple[Limit, ...]
    max_failure_rate: float
    failure_rule: str
    episodes: int
    seconds: float
    warnings: tuple[str, ...]
    errors: dict[str, Exception]
    interrupted: bool


class Stress:
    """Checks its input and runs a few episodes as it is made, and the rest in ``run``."""

    def __init__(self, audit: Audit, asked: Asked, limit: float, seconds: float) -> None:
        self._start, self._seconds = (
            time.monotonic(),
            check_number("--seconds", seconds, above=True),
        )
        if not LEAST_LIMIT <= limit < 1:
            raise InputError(
                f"--max-failure-rate must be from {LEAST_LIMIT:g} to under 1, got {limit:g}; for a "
                "rarer failure, run `rsrl audit` at each level"
            )
        self._audit, self._limit, self._asked = audit, limit, asked
        self._enough = fewest_to_tolerate(limit)
        self._warnings = dict.fromkeys(audit.policy.warnings)
        self._trials: dict[str, Trial] = {}
        self._searches = [
            Bisection(each, limit, partial(self._trial, each)) for each in self._pilot()
        ]

    def run(self, cores: int | None, show: Callable[[float, str], None]) -> Tolerances:
        """``show`` is given the share of the time that is spent, and a few words."""
        count, audit, interrupted = count_workers(cores), self._audit, False
        setup = partial(workers.start_worker, audit.policy, audit.stochastic)
        try:
            with LocalExecutor(count, setup=setup, environ=thread_caps(1)) as pool:
                self._spend(pool, count, show)
        except KeyboardInterrupt:
            interrupted = True
        limits = sorted((search.limit() for search in self._searches), key=lambda x: x.share)
        errors, trials = dict[str, Exception](), self._trials.values()
        for search in self._searches:
            own = sorted(search.trials.items())
            errors |= {f"{search.range.key}={x}": each.error for x, each in own if each.error}
        self._warnings |= dict.fromkeys(trial.doubt for trial in trials if trial.doubt)
        return Tolerances(
            tuple(limits),
            self._limit,
            self._rule.description,
            sum(len(trial.failed) for trial in trials),
            time.monotonic() - self._start,
            tuple(self._warnings),
            errors,
            interrupted,
        )

    def _pilot(self) -> list[Range]:
        task, asked = self._audit.task, self._asked
        with closing(workers.Bench(self._audit.policy, self._audit.stochastic)) as bench:
            simulator, bound = bench.ready(task)
            simulator.watchdog, self._rule = Watchdog(self._seconds), simulator.rule
            if not simulator.rule.can_fail:
                raise InputError(
                    f"nothing counts as a failure on {task.name}, so no level can break a limit on "
                    "failures; say what one is with --set failure=module:function"
                )
            done = bound.run(simulator, workers.tapes(task, simulator.dim, range(PILOT)), watch=1)
            self._warnings |= dict.fromkeys(
                simulator.warnings + Effects(bound, simulator).warnings()
            )
            width = codec.width(simulator.env.observation_space)
        states = done.trace.states  # the observations, or an image's pooled ones, and their means
        seen = states[:, : width if width <= MOST_FEATURES else states.shape[1] // 2]
        return ranges(
            task, asked, seen[done.trace.steps < done.steps[done.trace.roots]], done.steps.mean()
        )

    def _trial(self, levels: Range, level: float) -> Trial:
        """Disturbances share the trial of the task as it is."""
        task = levels.task(self._audit.task, level)
        return self._trials.setdefault(task.to_toml(), Trial(task, self._limit))

    def _spend(self, pool: LocalExecutor, count: int, show: Callable[[float, str], None]) -> None:
        calls: dict[futures.Future[workers.Outcome], tuple[Trial, int]] = {}
        while (left := self._start + self._seconds - time.monotonic()) > 0:
            while len(calls) < count and (chosen := self._next_call(left)):
                trial, episodes, check = chosen
                trial.sent, trial.running = episodes.stop, trial.running + 1
                calls[pool.submit(workers.run_in_worker, trial.task, episodes, check)] = (
                    trial,
                    episodes.start,
                )
            if not (any(search.wanted() for search in self._searches)):
                return
            settled, total = sum(x.settled for x in self._searches), len(self._searches)
            show(1 - left / self._seconds, f"{settled} of {total} limits settled")
            for call in futures.wait(calls, min(left, 1), futures.FIRST_COMPLETED).done:
                self._take(call, *calls.pop(call))

    def _next_call(self, left: float) -> tuple[Trial, range, bool] | None:
        """For the unsettled disturbance that has had least time, so that all get as far."""
        wanted = [
            (x, trial) for x in self._searches if (trial := x.wanted()) and trial.sent < x.most
        ]
        if not wanted:
            return None
        search, trial = min(
            wanted, key=lambda pair: (pair[0].settled, pair[1].running, pair[0].seconds)
        )
        # A level with no failure is decided at `enough`, and a call should not run far past that.
        goal = self._enough if trial.sent < self._enough else search.most
        size = min(max(3 * trial.sent, FIRST_CALL), goal - trial.sent, search.most - trial.sent)
        if trial.seconds and len(trial.failed):
            speed = len(trial.failed) / trial.seconds
            size = min(size, int(2 * speed * min(CALL_SECONDS, left / 2)) + 1)
        hardest = trial is search.trials.get(search.range.high)
        return trial, range(trial.sent, trial.sent + size), hardest and not trial.sent

    def _take(self, call: futures.Future[workers.Outcome], trial: Trial, first: int) -> None:
        trial.running -= 1
        try:
            outcome = call.result()
        except Exception as error:
            if trial.task is self._audit.task:  # no disturbance is to blame
                raise
            trial.error = error
            return
        trial.seconds += outcome.seconds
        trial.endings = trial.endings.merged(outcome.endings)
        trial.doubt = self._rule.uncounted(trial.endings)
        trial.add(first, outcome.failed)
        idle = [text for text in outcome.idle if text not in self._warnings]
        others = [x for x in self._searches if x.trials.get(x.range.high) is not trial]
        if idle and others and not self._asked:  # it does not apply here, and nobody asked for it
            self._searches = others
        else:
            self._warnings |= dict.fromkeys(idle)
