"""The course of one policy's audit: search, freeze, estimate, and look for causes."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.audit.diagnostics import unrepeated
from rsrl.audit.findings import Findings
from rsrl.core.checks import InputError
from rsrl.core.interrupts import Interrupts
from rsrl.draws.sources import Sources
from rsrl.envs.endings import Endings
from rsrl.episodes.effects import Effects
from rsrl.episodes.probes import ELSEWHERE, probe_sources
from rsrl.explain.allowance import Allowance
from rsrl.explain.config import CAUSES
from rsrl.explain.evidence import Evidence
from rsrl.explain.inquiry import Inquiry
from rsrl.sampling.adaptation import SearchState
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.config import LIMITS, SearchConfig
from rsrl.sampling.intervals import Estimate
from rsrl.sampling.mixture import Mixture, Sampler
from rsrl.sampling.plan import Plan, choose
from rsrl.sampling.runner import OutOfTime, Runner
from rsrl.sampling.search import Search
from rsrl.sampling.space import Batch, Space
from rsrl.sampling.tally import Kept, Tally, lowest


class Options(NamedTuple):
    """The arguments of ``evaluate`` that say how to sample and when to stop."""

    rho: float
    importance_sampling: bool
    splitting: bool | None = False
    precision: float | None = None
    config: SearchConfig = SearchConfig()

    def searches(self, episodes: int) -> bool:
        enough = episodes >= self.config.fewest_episodes
        return bool(self.splitting) or (self.importance_sampling and enough)


class Audit:
    """Whenever it is stopped, its tallies give sound figures.

    Attributes:
        monte_carlo: every Monte Carlo episode, the search's too.
        endings: how all its episodes ended, the steered ones too.
        effects: the check of the disturbances, whose episodes come out of the ``reserve``.
        stopped: why it ended.
        reserve: the episodes that the budget holds back for replays.
        inquiry: the experiments on its failures, if it has had enough of them.
    """

    def __init__(self, runner: Runner, options: Options) -> None:
        self.runner, self.options = runner, options
        self.monte_carlo, self._whole, self._trees = map(Tally, runner.rng.spawn(3))
        state = SearchState(Space(Sources(runner.simulator.dim)), options.rho)
        self.search = Search(runner, state, options.config, self.count_monte_carlo)
        self.plan: Plan | None = None
        self.effects = Effects(runner.bound, runner.simulator)
        self.warnings: tuple[str, ...] = ()
        self.endings, self.stopped, self.reserve = Endings(), "budget", 0
        self.inquiry: Inquiry | None = None
        self._ordinary: Kept | None = None  # the first Monte Carlo episodes that did not fail

    def run(self) -> None:
        """Estimate, look for causes, and give the estimate whatever that has left."""
        runner, held = self.runner, 0
        try:
            with suppress(OutOfTime):
                self.freeze()
                if runner.strict and runner.simulator.rule.can_fail:
                    held = int(min(CAUSES.reserved * runner.episodes, CAUSES.most_episodes))
                with runner.holding_back(CAUSES.share):
                    self._spend(leaving=held)
            self._look_for_causes(held if runner.strict else CAUSES.most_episodes)
            if self.stopped != "precision":
                self._spend()
        except OutOfTime:
            self.stopped = "seconds"
        except KeyboardInterrupt:
            if self.monte_carlo.count < 2:
                raise
            self.stopped = "interrupt"

    def freeze(self, like: "Audit | None" = None) -> Plan:
        """Search, if there are episodes enough. An audit ``like`` it has probed the environment."""
        runner, search, options = self.runner, self.search, self.options
        plan = Plan(search.monte_carlo)
        if not like:
            self.warnings += self.effects.warnings()
        if options.searches(runner.episodes):
            runner.strict = True
            space = like.search.state.space if like else self._probe()
            search.state = replace(search.state, space=space)
            if space.taped or space.dim:
                hurried = options.precision is not None or runner.seconds < math.inf
                plan = choose(search, options.importance_sampling, options.splitting, hurried)
            self.reserve = 1 + self.effects.episodes
        self.plan = plan
        return plan

    @property
    def unsteered(self) -> tuple[str, ...]:
        """In words, the randomness that only the Monte Carlo episodes say anything about."""
        return self.search.unsteered + (self.plan.missed if self.plan else ())

    @property
    def uncounted(self) -> str:
        """In words, a kind of ending that may be a failure and is not counted; else empty."""
        return self.runner.simulator.rule.uncounted(self.endings)

    @property
    def room(self) -> int:
        """How many more episodes the estimate may run."""
        return self.runner.room - self.reserve

    def count_monte_carlo(self, batch: Batch) -> None:
        """Keep this batch's Monte Carlo episodes, and note what it drew and how it ended."""
        done = batch.episodes
        self.search.census = self.search.census.merged(done.census)
        self.endings = self.endings.merged(Endings.of(done.endings, done.failed, done.steps))
        if batch.monte_carlo.any():
            part = batch.monte_carlo_part()
            with Interrupts(worth_waiting=lambda: True):  # half an addition would spoil the sums
                self.monte_carlo.add(part)
            self.runner.note_monte_carlo(part.episodes.steps)
            self._keep_ordinary(part)

    def findings(self) -> Findings:
        """From the frozen sampler; or from Monte Carlo, until the sampler has run enough."""
        plan, counted, state = self.plan, self.monte_carlo, self.search.state
        found = Findings.of_monte_carlo(counted, state.failure_return())
        if plan is None:
            return found
        split = plan.splitting is not None and self._trees.effort > 0
        whole = counted if split and not plan.mixture.proposals else self._whole
        if whole.count < min(counted.count, self.options.config.shifts.enough):
            return found
        sampler = plan.splitting if plan.splitting and split else plan.mixture
        failures = self._trees if split else whole
        steered = found.steered(whole, failures, sampler.max_weight, bool(self.unsteered))
        return steered.checked(found, state.at(1.0))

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
        if self.plan is None or not self.monte_carlo.count:
            return min(share, 1), words + "searching"
        rate = self.findings().sample.rate()
        low, high = (f"{end:.2g}" for end in rate.interval)
        return min(share, 1), words + f"failure rate {rate.value:.2g} ({low} to {high})"

    def _probe(self) -> Space:
        sources, taped, elsewhere, episodes = probe_sources(
            self.runner.bound, self.runner.simulator
        )
        for done in episodes:
            self.runner.count(done)
        if elsewhere and self.options.splitting:
            raise InputError(f"splitting cannot apply: {ELSEWHERE}")
        self.warnings += (ELSEWHERE,) if elsewhere else ()
        return Space(sources, taped)

    def _keep_ordinary(self, batch: Batch) -> None:
        count = len(self._ordinary.keys) if self._ordinary else 0
        if len(rows := np.flatnonzero(~batch.episodes.failed)[: CAUSES.surveyed - count]):
            order = count + np.arange(len(rows))
            new = Kept(batch.tapes[rows], batch.episodes[rows], np.ones(len(rows)), order)
            self._ordinary = lowest(self._ordinary, new, CAUSES.surveyed)

    def _look_for_causes(self, episodes: int) -> None:
        """Within the steps of so many episodes, and a fifth of all that has been spent."""
        runner, found, search = self.runner, self.findings(), self.search
        failures = found.failures.failures()
        if failures is None or len(failures.keys) < CAUSES.fewest:
            return
        steps = min((episodes or math.inf) * runner.length, CAUSES.share * runner.steps)
        if runner.strict:
            steps = min(steps, (runner.room - 1 - self.effects.episodes) * runner.length)
        # A search may have taken all the time, and causes are worth a tenth more.
        seconds = max(runner.seconds - runner.elapsed, runner.seconds / LIMITS.timed_pieces)
        allowance, table = Allowance(runner, steps, seconds), search.state.space.sources
        failures = failures._replace(tapes=failures.tapes.under(table))
        evidence = Evidence(failures, self._ordinary, table, allowance, runner.rng.spawn(1)[0])
        self.inquiry = Inquiry(evidence, found.sample.rate().value)
        try:
            self.inquiry.run()
        except ExtremeDraws as error:
            search.notes.append(f"the experiments on its failures left off, as one raised {error}")
        finally:
            runner.steps += allowance.steps
            runner.calls += math.ceil(allowance.steps / runner.length) * runner.strict

    def _spend(self, leaving: int = 0) -> None:
        if (plan := self.plan) is None:
            raise OutOfTime  # in the search
        precision = self.options.precision
        while self.room > leaving:
            sampler, count = self._next_round(plan)
            if sampler is plan.splitting and count > self.room - leaving:
                return  # a round that is cut down would thin its trees
            count = min(count, self.room - leaving)
            try:
                for batch in sampler.sample(self.runner, count):
                    self._add(batch, sampler)
            except ExtremeDraws as error:
                self.search.notes.append(f"steering was given up, as extreme draws raised {error}")
                self.plan = plan = Plan(self.search.monte_carlo)
                self._whole = Tally(self.runner.rng)
            if precision and relative_width(self.findings().sample.rate()) <= precision:
                self.stopped = "precision"
                return

    def _next_round(self, plan: Plan) -> tuple[Sampler, int]:
        """Its sampler and its episodes, which last until the next look at precision or time."""
        runner, config = self.runner, self.options.config
        count = min(
            self.room,
            LIMITS.round_episodes,
            runner.speed * runner.seconds / LIMITS.timed_pieces + 1,
        )
        if self.options.precision:
            count = min(count, max(runner.calls // 5, config.shifts.enough))
        if not plan.splitting:
            return plan.mixture, int(count)
        # Splitting's cost is uncertain, so it nears the budget by degrees, and leaves the last.
        count = math.ceil(min(count, self.room / 3))
        share = config.cautious_share if self.unsteered else config.monte_carlo_share
        behind = runner.monte_carlo + self.room - count < share * runner.episodes
        behind |= bool(plan.mixture.proposals) and 3 * self._whole.count < runner.calls
        if self._trees.effort and (behind or self.room < config.small_round * runner.episodes):
            return plan.mixture, count
        return plan.splitting, count

    def _add(self, batch: Batch, sampler: Sampler) -> None:
        self.count_monte_carlo(batch)
        with Interrupts(worth_waiting=lambda: True):
            if not batch.whole:
                self._trees.add(batch)
            elif isinstance(sampler, Mixture) and sampler.proposals:
                self._whole.add(batch)


def relative_width(rate: Estimate) -> float:
    """How far the interval reaches from the estimate, as a share of that."""
    low, high = rate.interval
    return max(high / rate.value - 1, 1 - low / rate.value) if rate.value else math.inf
