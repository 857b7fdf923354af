"""The sample that an audit's figures come from, checked against its other episodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rsrl.draws.tape import Tapes
from rsrl.sampling.config import INTERVALS
from rsrl.sampling.intervals import gamma_interval
from rsrl.sampling.space import Batch
from rsrl.sampling.tally import Tally, in_order
from rsrl.sampling.weighted import Count, WeightedSample


class Findings(NamedTuple):
    """A weighted sample, and the tallies that it was taken from.

    Attributes:
        tapes: those of the sample's first rows, without their steering.
        whole, failures: the tallies of the episodes that do not fail, and of those that do.
        rival: a higher failure rate that other episodes of the audit showed; else 0.
    """

    sample: WeightedSample
    tapes: Tapes
    whole: Tally
    failures: Tally
    rival: float = 0.0

    @classmethod
    def of_monte_carlo(cls, tally: Tally, failure_return: float | None) -> "Findings":
        (rows, tapes), count = tally.sorted(), Count(tally.failed, tally.count)
        sample = WeightedSample(rows, 1 / tally.count, count, failure_return=failure_return)
        return cls(sample, tapes, tally, tally)

    def steered(
        self, whole: Tally, failures: Tally, max_weight: float, doubted: bool
    ) -> "Findings":
        """With a sampler's episodes in place of these, which still give the bound."""
        rows, tapes = whole.sorted()
        if failures is not whole:
            others = rows.take(~rows.failed), tapes[~rows.failed[: len(tapes)]]
            rows, tapes = in_order([others, failures.sorted()])
        heaviest = max_weight / failures.effort
        sample = replace(self.sample, rows=rows, max_weight=heaviest, steered=True, doubted=doubted)
        return Findings(sample, tapes, whole, failures)

    def checked(self, monte_carlo: "Findings", rounds: Sequence[Batch]) -> "Findings":
        """Monte Carlo's findings if those show more failures; doubted ones if a round does."""
        top, (hits, episodes) = self.sample.rate().interval[1], self.sample.monte_carlo
        if hits and not self.failures.failed:
            return monte_carlo
        if _exceeds(hits / episodes, hits / episodes**2, top):
            return monte_carlo._replace(rival=hits / episodes)
        masses = (batch.weights[batch.episodes.failed] / batch.effort for batch in rounds)
        rivals = [float(x.sum()) for x in masses if _exceeds(x.sum(), float(x @ x), top)]
        if not rivals:
            return self
        return self._replace(sample=replace(self.sample, doubted=True), rival=max(rivals))


def _exceeds(rate: float, variance: float, top: float) -> bool:
    """Whether an estimate of the rate is higher than ``top`` by more than chance explains."""
    return gamma_interval(rate, variance, 0.0, INTERVALS.false_alarm)[0] > top
