"""Grouping failures by the sources that they need.

A failure needs a source if it is gone when that source alone is drawn anew. Every source is tried
in the first few failures. The leads are the few sources of which most failures need exactly one,
and only they are tried in the rest. One trial can mislead, since a failure that was narrow goes
with any change, and a common one may come back; so a doubtful failure is tried again.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from rsrl.core.checks import Array
from rsrl.explain.config import CAUSES
from rsrl.risk.sample import effective_size
from rsrl.sampling.intervals import Interval, binomial_interval

NO_LEAD = -1
MOST_CANDIDATES = 12  # for the leads: the sources that are needed most often


class Outcomes(NamedTuple):
    """For each experiment: whether the failure went, whether it went or came at quite another
    step, and whether anything changed at all."""

    removed: Array
    moved: Array
    changed: Array


# From failures and sources, in pairs. The outcomes stop short where the budget ends.
Experiment = Callable[[Array, Array], Outcomes]


class Group(NamedTuple):
    """Failures that need the same sources; or with no sources, those that were not explained."""

    sources: tuple[int, ...]
    rows: Array


class Needs:
    """What the experiments have shown, with a row for each failure and a column for each source.

    Attributes:
        trials: how often the source was redrawn.
        removals, moves: how often the failure then went, and how often it went or moved.
        effective: whether redrawing a source has ever changed an episode.
        tried: how many of the first failures have been tried with the leads.
    """

    def __init__(self, failures: int, sources: int, experiment: Experiment) -> None:
        self.trials, self.removals, self.moves = np.zeros((3, failures, sources), int)
        self.effective = np.zeros(sources, bool)
        self.leads: list[int] = []
        self.candidates: list[int] = []
        self.tried, self._experiment = 0, experiment

    def test(self, rows: Iterable[int], sources: Sequence[int]) -> int:
        """Try what has not been tried. Return how many of the first rows that has completed."""
        rows = list(rows)
        self._run([(row, x) for row in rows for x in sources if not self.trials[row, x]])
        return int(np.cumprod([self.trials[row, sources].all() for row in rows]).sum())

    def discover(self, count: int, candidates: Sequence[int]) -> None:
        """Try these sources in the first failures, and choose the leads. Ties go to the earlier."""
        self.candidates = list(candidates)
        self.tried = self.test(range(count), self.candidates)
        needed = self.removals[: self.tried] > 0
        often = sorted(self.candidates, key=lambda x: -needed[:, x].sum())[:MOST_CANDIDATES]

        def merit(leads: tuple[int, ...]) -> tuple[int, int]:
            alone = needed[:, leads] & (needed[:, leads].sum(axis=1, keepdims=True) == 1)
            return (int(alone.sum()), len(leads)) if (alone.sum(axis=0) > 1).all() else (-1, 0)

        sizes = range(CAUSES.most_leads + 1)
        self.leads = list(max((x for n in sizes for x in combinations(often, n)), key=merit))
        self._settle(range(self.tried))

    def extend(self, count: int) -> bool:
        """Try the leads in so many further failures. False if there was room for none."""
        first = self.tried
        self.tried += self.test(range(first, min(first + count, len(self.trials))), self.leads)
        self._settle(range(first, self.tried))
        return self.tried > first

    def lead_of_each(self) -> Array:
        """For each failure that was tried, the lead that removed it most surely."""
        if not self.leads:
            return np.full(self.tried, NO_LEAD)
        shares = self._shares(slice(self.tried))
        return np.where(shares.any(axis=1), np.array(self.leads)[shares.argmax(axis=1)], NO_LEAD)

    def final_leads(self) -> Array:
        """Where failures are common, a new one may take the place of each that a lead removes.

        So a failure without a lead goes to one whose redrawing usually moved it to another step.
        """
        leads = self.lead_of_each()
        for lead in self.leads:
            trials, moves = (x[: self.tried, lead] for x in (self.trials, self.moves))
            leads[(leads == NO_LEAD) & (trials > 1) & (moves > trials / 2)] = lead
        return leads

    def how_often(self, rows: Array) -> Array:
        """For each source, the share of these failures that it removes; and that it moves."""
        tried = (self.trials[rows] > 0).sum(axis=0)
        shares = np.stack([self.removals[rows], self.moves[rows]]) / self.trials[rows].clip(1)
        enough = (tried > 2) | (self.trials[rows] > 1).all(axis=0)
        return np.where(enough, shares.sum(axis=1) / tried.clip(1), 0)

    def tells_apart(self, group: Group, rate: float) -> bool:
        """Whether these failures outlast other changes more often than any episode fails.

        In a chaotic system they do not. Every source is then needed, and that says nothing.
        """
        others = [x for x in np.flatnonzero(self.effective) if x not in group.sources]
        if not others:
            return len(group.sources) == 1 and len(self.candidates) == len(self.effective)
        cells = np.ix_(group.rows, others)
        trials, lasted = self.trials[cells].sum(0), (self.trials - self.removals)[cells].sum(0)
        trials, lasted = np.append(trials, trials.sum()), np.append(lasted, lasted.sum())
        chances = np.where(lasted > 0, bdtrc(np.maximum(lasted - 1, 0), trials, rate), 1)
        return bool(chances.min() * len(chances) < CAUSES.confirming)

    def _settle(self, rows: range) -> None:
        """Try again where no lead, or more than one, has removed a failure."""
        for repeat in range(1, CAUSES.repeats):
            shares, again = self._shares(slice(rows.start, rows.stop)), []
            for row, own in zip(rows, shares, strict=True):
                best = [x for x, share in zip(self.leads, own, strict=True) if share == own.max()]
                again += [(row, x) for x in best if len(best) > 1 or not own.any()]
            self._run(again)
            if repeat == 1:
                self._look_for_leads()

    def _look_for_leads(self) -> None:
        """A source that twice removes a failure which has no lead becomes one."""
        orphans = np.flatnonzero(self.lead_of_each() == NO_LEAD)[: CAUSES.first]
        self.test(orphans, self.candidates)
        once = np.argwhere((self.trials[orphans] == 1) & (self.removals[orphans] == 1))
        self._run([(orphans[i], source) for i, source in once])
        sure = (self.removals[orphans] == self.trials[orphans]) & (self.trials[orphans] > 1)
        while (counts := sure.sum(axis=0)).any():
            self.leads.append(lead := max(self.candidates, key=lambda x: counts[x]))
            sure = sure[~sure[:, lead]]
            self.test(np.flatnonzero(self.lead_of_each() == NO_LEAD), [lead])

    def _shares(self, rows: slice) -> Array:
        return self.removals[rows, self.leads] / np.maximum(self.trials[rows, self.leads], 1)

    def _run(self, pairs: list[tuple[int, int]]) -> None:
        if not pairs:
            return
        rows, sources = np.array(pairs).T
        removed, moved, changed = self._experiment(rows, sources)
        cells = rows[: len(removed)], sources[: len(removed)]
        self.trials[cells] += 1
        self.removals[cells] += removed
        self.moves[cells] += moved
        self.effective[cells[1][changed]] = True


def share_of(rows: Array, weights: Array, most: float = math.inf) -> tuple[float, Interval]:
    """These failures' share of the weighted ones, with its 95% interval.

    That is as wide as for ``most`` effective failures, at the least.
    """
    share = min(float(weights[rows].sum() / weights.sum()), 1.0)
    return share, binomial_interval(share, min(effective_size(weights), max(most, 1)))
