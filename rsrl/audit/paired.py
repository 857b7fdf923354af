"""Several policies on the same episodes, so that the luck which they share cancels."""

from collections.abc import Sequence

import numpy as np

from rsrl.audit import diagnostics
from rsrl.audit.course import Audit
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import at_worst
from rsrl.sampling.config import LIMITS
from rsrl.sampling.mixture import Mixture
from rsrl.sampling.space import Batch
from rsrl.sampling.tally import Tally, rows_of
from rsrl.sampling.weighted import Count, PairedSample, Rows, WeightedSample


def joint_mixture(audits: Sequence[Audit]) -> Mixture:
    """Search for each policy's own ways to fail, and give each policy an equal share."""
    mixtures, last = [], None
    for audit in audits:
        mixtures.append(audit.freeze(like=last).mixture)
        last = audit
    return Mixture.of_all(mixtures)


class SharedEpisodes:
    """Draws tapes from one mixture, and runs each on the policies that are still taking part.

    A policy is named by its place among the ``audits``. One that has left never comes back.
    """

    def __init__(self, audits: Sequence[Audit], mixture: Mixture) -> None:
        self.audits, self._mixture, self._rng = audits, mixture, audits[0].runner.rng
        self._tallies = [Tally(rng) for rng in self._rng.spawn(len(audits))]
        self._rows: list[list[Rows]] = [[] for _ in audits]
        self._monte_carlo: list[Array] = []

    @property
    def steered(self) -> bool:
        return bool(self._mixture.proposals)

    def run(self, places: Sequence[int], count: int) -> None:
        """One round of at most ``count`` episodes for each of these policies."""
        tapes, monte_carlo, effort = self._mixture.draw(
            min(count, LIMITS.round_episodes), self._rng
        )
        runs = [self.audits[i].runner.run(tapes, steered=~monte_carlo) for i in places]
        returns = at_worst(
            np.stack([done.returns for done in runs]), np.stack([done.diverged for done in runs])
        )
        weights = self._mixture.weights(tapes, np.max([done.steps for done in runs], axis=0))
        self._monte_carlo.append(monte_carlo)
        for i, done, own in zip(places, runs, returns, strict=True):
            done.returns = own
            batch = Batch(tapes, done, weights, effort, monte_carlo)
            self.audits[i].count_monte_carlo(batch)
            self._tallies[i].add(batch)
            self._rows[i].append(rows_of(batch))

    def count(self, place: int) -> int:
        """How many of these episodes a policy has run."""
        return self._tallies[place].count

    def sample(self, place: int) -> WeightedSample:
        effort = self._tallies[place].effort
        rows, plain = Rows.join(*self._rows[place]).times(1 / effort), self._mask(place)
        return WeightedSample(
            rows,
            self._mixture.max_weight / effort,
            Count(int(rows.failed[plain].sum()), int(plain.sum())),
            self.steered,
            bool(self.audits[place].unsteered),
            self._failure_return(place),
        )

    def pair(self, first: int, second: int) -> PairedSample:
        """Of two policies that have run the same rounds."""
        return PairedSample(self.sample(first), self.sample(second), self._mask(first))

    def warnings(self, place: int) -> tuple[str, ...]:
        audit, sample, tally = self.audits[place], self.sample(place), self._tallies[place]
        return (
            audit.repeat(tally.worst)
            + tuple(filter(None, [audit.uncounted]))
            + diagnostics.thin_tail(sample.cvar(audit.options.rho), audit.options.rho)
            + diagnostics.of_the_rate(sample, audit.unsteered)
            + diagnostics.divergence(tally.diverged)
            + diagnostics.misjudged(audit.runner.simulator.rule, audit.monte_carlo.sorted()[0])
        )

    def _mask(self, place: int) -> Array:
        return np.concatenate(self._monte_carlo[: len(self._rows[place])])

    def _failure_return(self, place: int) -> float | None:
        """What failing usually costs. Where a policy has no failures, the others' show that."""
        for audit in (self.audits[place], *self.audits):
            if (usual := audit.search.state.failure_return()) is not None:
                return usual
        rounds = (x for i, own in enumerate(self._rows) if i != place for x in own)
        failed = np.concatenate([np.zeros(0), *(x.returns[x.failed] for x in rounds)])
        return float(np.median(failed)) if len(failed) else None
