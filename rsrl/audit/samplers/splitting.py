"""Splitting as a sampler of failures, and what it takes to set one up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsrl.audit.drivers import unusual_columns
from rsrl.audit.runner import Runner
from rsrl.audit.samplers import fits
from rsrl.audit.samplers.base import Draws, Mixture
from rsrl.audit.samplers.scores import Closeness, Hazard
from rsrl.audit.samplers.search import LEANING, Round, Search
from rsrl.episodes.probes import PROBES, try_copies
from rsrl.episodes.splitting import LEVELS, Novelty, Score, Splitter, levels

LESSON = 0.04  # of the budget: loud episodes for the score to learn from
LOOKS, LONGEST_STRIDE = 100, 5  # at the score in an episode; a look costs about a step
RESET_STEPS = 4.0  # what the reset of a plain environment costs, roughly
FEWEST_ROOTS = 16
PLAIN_ROOTS = 0.2  # their share, beside those whose scenario is shifted
MOST_COLUMNS, COLUMN_ALARM = 8, 0.02  # of the scenario, that the score sees


class Splitting:
    """Finds failures by splitting. It says nothing of the episodes that do not fail.

    A root with all its clones is the independent unit. One of its failures, drawn by its share,
    stands for them all.

    Args:
        roots: it may steer the scenario, and nothing else.
        pilot: traced plain episodes, which give the first targets.
        reset: the cost of one, in steps.

    Attributes:
        spent: its steps so far, with one for each reset.
    """

    def __init__(self, roots: Mixture, score: Score, pilot: Round, reset: float) -> None:
        tapes, done, (owners, steps, states) = pilot.tapes, pilot.episodes, pilot.episodes.trace
        reached = levels(score(states, tapes.scenarios[owners], steps))
        alive = steps < np.where(done.failed, done.failed_at, done.steps)[owners]
        weights = (roots.ratios(tapes, done.steps) @ roots.shares)[owners]
        visits = np.bincount(reached, weights * alive, LEVELS) + (np.arange(LEVELS) == 0)
        stride = int(np.clip(np.ceil(done.steps.max() / LOOKS), 1, LONGEST_STRIDE))
        self._visits = visits * (done.steps.sum() / stride / visits.sum())
        splitter, length = Splitter.flattening(score, visits, stride), max(done.steps.mean(), 1)
        # A fresh root is better than a clone of one, until resets are much of the cost.
        first = np.clip(splitter.targets[reached[steps == 0]].min(), min(reset / length, 1), 1)
        self._roots, self._splitter = roots, replace(splitter, first_share=float(first))
        self._cost, self.spent = 1 + 5 * first * length, 0  # of a root

    @property
    def heaviest(self) -> float:
        return 2 * self._roots.heaviest  # a share of twice its target is cloned

    def refit(self) -> None:
        """Set the targets by all the visits so far, which reach further out each time."""
        targets = Splitter.flattening(self._splitter.score, self._visits).targets
        self._splitter = replace(self._splitter, targets=targets)

    def sample(self, runner: Runner, episodes: int) -> Iterator[Draws]:
        steps, rng = min(episodes * runner.length, 4 * runner.piece_steps), runner.rng
        tapes, _, effort = self._roots.draw(max(int(steps / self._cost), FEWEST_ROOTS), rng)
        done, spent, visits = runner.split(tapes, self._splitter)
        self._cost += (1 + spent / len(tapes) - self._cost) / 2
        self._visits, self.spent = self._visits + visits, self.spent + spent + len(tapes)
        failed = done[done.failed]
        order = np.argsort(rng.exponential(size=len(failed)) / failed.shares)
        roots, firsts = np.unique(failed.roots[order], return_index=True)
        shares, chosen = np.bincount(failed.roots, failed.shares, len(tapes)), failed[order[firsts]]
        weights = shares[roots] / (
            self._roots.ratios(tapes[roots], chosen.steps) @ self._roots.shares
        )
        yield Draws(chosen.tapes(tapes), chosen, weights, effort * self._splitter.first_share)


def prepare_splitting(search: Search, insist: bool) -> Splitting | None:
    """None if there is nothing to steer by, unless the user insists."""
    if (score := _score(search, insist)) is None:
        return None
    runner, most = search.runner, max(search.rounds, key=lambda each: each.failures)
    done, rows = most.episodes, np.argsort(~most.episodes.failed, kind="stable")[:PROBES]
    step = int(np.where(done.failed, done.failed_at, done.steps)[rows].min()) // 2
    tapes = most.tapes[rows].scaled(most.scale)
    calls, steps = try_copies(runner.bound, runner.simulator, tapes, step)
    runner.calls, runner.steps = runner.calls + calls, runner.steps + steps
    roots = search.mixture(fits.mild_shifts(search), PLAIN_ROOTS)
    return Splitting(roots, score, search.pilot, 1.0 if runner.simulator.fast else RESET_STEPS)


def _score(search: Search, insist: bool) -> Score | None:
    """A learnt score; with no failures to learn from, the user's margin, or else novelty."""
    top = max(search.rounds, key=lambda each: each.rate * each.mixture.plain)
    if top.failures and top.scale > LEANING:
        search.venture(lambda: search.run(search.plain, search.size(LESSON), top.scale))
    if any(each.failures for each in search.rounds):
        z = fits.loud_failures(search)
        columns = unusual_columns(z, np.ones(len(z)), MOST_COLUMNS, COLUMN_ALARM)
        batches = [(x.tapes.scaled(x.scale), x.episodes) for x in search.rounds[1:]]
        if hazard := Hazard.fit(batches, columns, search.runner.longest, search.rng):
            return hazard
    done = search.pilot.episodes
    if search.runner.simulator.margin and np.isfinite(done.margin).all():
        margins = done.trace.states[done.trace.steps > 0, -1]
        if len(margins) and (usual := float(np.median(margins))) > 0:
            return Closeness(usual)
    return Novelty.fit(np.nan_to_num(done.trace.states)) if insist else None
