"""The experiments that find why a policy fails: run each failure again with one source redrawn."""

import math
from bisect import bisect_left

import numpy as np

from rsrl.core.checks import Array
from rsrl.explain.config import CAUSES
from rsrl.explain.evidence import UNTOLD, Evidence
from rsrl.explain.grouping import NO_LEAD, Group, Needs, Outcomes, share_of
from rsrl.sampling.intervals import Interval

LAGS = 15  # steps before a failure, among which four halvings find the point of no return


class Inquiry:
    """Wherever it is stopped, its attributes hold what is known.

    Args:
        rate: of failures.

    Attributes:
        groups: the causes that were found, each with its lead first.
        tried: how many of the first failures the groups were found among.
        no_return: for a group's sources, the steps before the failure from which it is certain.
        settled: whether nothing is drawn after the reset.
    """

    def __init__(self, evidence: Evidence, rate: float) -> None:
        self.evidence, self._allowance, self._rate = evidence, evidence.allowance, rate
        self.groups: list[Group] = []
        self.no_return: dict[tuple[int, ...], int] = {}
        self.tried, self.settled = 0, False

    def run(self) -> None:
        evidence, allowance = self.evidence, self._allowance
        # Watching shows values and never a cause, so at first it gets a small part of the budget.
        few = int(np.clip(allowance.episodes_left / CAUSES.members, 1, CAUSES.first))
        evidence.begin(min(max(few, CAUSES.fewest), len(evidence.failures)), few)
        self.settled = bool(evidence.sources) and all(x.once for x in evidence.sources)
        if len(evidence.sources) > 1:
            self._find_groups()
        elif evidence.sources and evidence.sources[0].name != UNTOLD:
            self.tried = len(evidence.failures)
            self.groups = [Group((0,), np.arange(self.tried))]
        groups = self.all_groups()
        with allowance.holding_back(0 if self.settled else 0.5):
            for count in range(CAUSES.members // 2, CAUSES.first + 1, CAUSES.members // 2):
                for group in groups:
                    evidence.watch(
                        group.rows[: count if len(groups) == 1 else min(count, CAUSES.members)]
                    )
                evidence.watch_ordinary(count)
        for i, group in enumerate(groups):
            self._find_no_return(group, 1 / (len(groups) - i))

    def all_groups(self) -> list[Group]:
        """The causes, and the failures that none explains if they are many; largest first."""
        count = self.tried or len(self.evidence.failures)
        explained = np.concatenate([np.zeros(0, int), *(group.rows for group in self.groups)])
        rest = Group((), np.setdiff1d(np.arange(count), explained))
        groups = [*self.groups, *[rest] * (self.share(rest)[0] >= 2 * CAUSES.least_share)]
        return sorted(groups, key=lambda group: -self.share(group)[0])

    def share(self, group: Group, most: float = math.inf) -> tuple[float, Interval]:
        """As ``share_of`` gives it. With one source or no trials, it is not in doubt."""
        if len(self.evidence.sources) < 2 or not self.tried:
            return (1.0, (1.0, 1.0)) if len(group.rows) else (0.0, (0.0, 0.0))
        return share_of(group.rows, self.evidence.weights(self.tried), most)

    def _find_groups(self) -> None:
        evidence, allowance = self.evidence, self._allowance
        count = min(len(evidence.failures), CAUSES.most)
        needs = Needs(count, len(evidence.sources), self._experiment)
        with allowance.holding_back(CAUSES.describing):
            if not (candidates := self._candidates()):
                return
            rows = allowance.episodes_left * (1 - CAUSES.describing) / len(candidates)
            needs.discover(min(int(np.clip(rows, CAUSES.fewest, CAUSES.first)), count), candidates)
            if needs.tried < CAUSES.fewest:
                return
            while needs.leads and not self._is_precise(needs):
                # A failure may need its script, each lead, and a second trial.
                room = int(allowance.episodes_left / (len(needs.leads) + 2))
                if not needs.extend(min(room, CAUSES.first)):
                    break
        self.tried, leads = needs.tried, needs.final_leads()
        merged: dict[frozenset[int], Group] = {}
        for lead in needs.leads:
            group = Group((lead,), np.flatnonzero(leads == lead))
            if self.share(group)[0] < CAUSES.least_share:
                continue
            if sources := self._sources_of(group, needs):
                known = merged.get(frozenset(sources), Group(sources, group.rows))
                merged[frozenset(sources)] = known._replace(rows=np.union1d(known.rows, group.rows))
        self.groups = list(merged.values())

    def _candidates(self) -> list[int]:
        """The most unusual sources first. A small budget tries only those that stand out."""
        sources = self.evidence.sources
        chances = [self.evidence.chance(source) for source in sources]
        order = np.argsort(chances, kind="stable").tolist()
        if CAUSES.fewest * len(sources) <= self._allowance.episodes_left:
            return order
        room = int(self._allowance.episodes_left / CAUSES.fewest)
        return [x for x in order if chances[x] * len(sources) < CAUSES.confirming][:room]

    def _is_precise(self, needs: Needs) -> bool:
        leads, weights = needs.final_leads(), self.evidence.weights(needs.tried)
        shares = (share_of(leads == lead, weights) for lead in (*needs.leads, NO_LEAD))
        return all(max(high - x, x - low) <= CAUSES.precision for x, (low, high) in shares)

    def _sources_of(self, group: Group, needs: Needs) -> tuple[int, ...]:
        """The lead, and whatever else its failures need; less those that tell nothing."""
        evidence, members = self.evidence, group.rows[: CAUSES.members]
        with self._allowance.holding_back(0.5):
            evidence.watch(members)
            needs.test(members, needs.candidates)
        removes, moves = needs.how_often(group.rows)
        others = (x for x in needs.candidates if moves[x] >= CAUSES.usually)
        needed = list(dict.fromkeys([*group.sources, *others]))
        chances = {x: evidence.chance(evidence.sources[x], group.rows) for x in needed}
        unusual = [x for x in needed if chances[x] * len(needed) < CAUSES.confirming]
        sure = (x for x in needed if x in (*group.sources, *unusual) or removes[x] >= CAUSES.always)
        whole = group._replace(sources=tuple(sure))
        named = whole.sources if needs.tells_apart(whole, self._rate) else unusual
        return tuple(sorted(named, key=lambda x: x not in unusual))

    def _experiment(self, rows: Array, sources: Array) -> Outcomes:
        evidence, failures = self.evidence, self.evidence.failures
        seeds, chosen = (
            evidence.rng.integers(2**62, size=len(rows)),
            [evidence.sources[x] for x in sources],
        )
        done = self._allowance.run(
            evidence.prepared(rows),
            lambda part: failures.redrawn(rows[part], chosen[part], seeds[part]),
        )
        if done is None:
            return Outcomes(*np.zeros((3, 0), bool))
        then = failures.kept.episodes[rows[: len(done)]]
        same = np.isclose(done.returns, then.returns, rtol=1e-9) & (done.steps == then.steps)
        shift = np.abs(done.failed_at - then.failed_at)
        moved = ~done.failed | (shift > 1 + CAUSES.elsewhen * then.failed_at)
        return Outcomes(~done.failed, moved, ~same | (shift > 0))

    def _find_no_return(self, group: Group, share: float) -> None:
        """The longest time before the failure from which most come, whatever is drawn.

        It takes up to this share of the budget that is left.
        """
        evidence, failures = self.evidence, self.evidence.failures
        if self.settled:
            self.no_return[group.sources] = int(np.median(failures.ends[group.rows]))
            return
        rows = np.array([row for row in group.rows if row in evidence.watched], int)
        if failures.opaque or not len(rows):
            return
        room = share * self._allowance.steps_left / self._allowance.runner.longest
        probes = int(np.clip(room / LAGS.bit_length(), 1, CAUSES.members))
        rows = np.resize(rows, probes)
        ends = failures.ends[rows]
        lags = np.unique(np.geomspace(1, max(np.median(ends), 1), LAGS).round().astype(int))

        def escapes(lag: int) -> bool:
            steps, seeds = np.maximum(ends - lag, 0), evidence.rng.integers(2**62, size=probes)
            done = self._allowance.run(probes, lambda x: failures.cut(rows[x], steps[x], seeds[x]))
            if done is None or len(done) < probes:
                raise TimeoutError
            # A failure that comes much later is another one.
            return bool(np.mean(done.failed & (done.failed_at <= ends + lag)) <= 0.5)

        try:
            first = bisect_left(lags.tolist(), True, key=escapes)
        except TimeoutError:
            return
        self.no_return[group.sources] = int(lags[first - 1]) if first else 0
