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


def search_each(audits: Sequence[Audit]) -> list[Mixture]:
    """Search for each policy's own ways to fail. Each search goes on from the last one's space."""
    before = None, *audits[:-1]
    return [audit.freeze(like).mixture for audit, like in zip(audits, before, strict=True)]


class SharedEpisodes:
    """Draws tapes from the mixtures of the policies that take part, and runs each on all of those.

    A policy is named by its place among the ``audits``. One that has left never comes back.
    """

    def __init__(self, audits: Sequence[Audit], mixtures: Sequence[Mixture]) -> None:
        self.audits, self._mixtures, self._rng = audits, mixtures, audits[0].runner.rng
        self._tallies = [Tally(rng) for rng in self._rng.spawn(len(audits))]
        self._rows: list[list[Rows]] = [[] for _ in audits]
        self._monte_carlo: list[Array] = []
        self._max_weight = 1.0

    @property
    def steered(self) -> bool:
        return any(mixture.proposals for mixture in self._mixtures)

    def run(self, places: Sequence[int], count: int) -> None:
        """One round of at most ``count`` episodes for each of these policies."""
        mixture = Mixture.of_all([self._mixtures[i] for i in places])
        self._max_weight = max(self._max_weight, mixture.max_weight)
        tapes, monte_carlo, effort = mixture.draw(min(count, LIMITS.round_episodes), self._rng)
        runs = [self.audits[i].runner.run(tapes, steered=~monte_carlo) for i in places]
        returns = at_worst(
            np.stack([done.returns for done in runs]), np.stack([done.diverged for done in runs])
        )
        weights = mixture.weights(tapes, np.max([done.steps for done in runs], axis=0))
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
            self._max_weight / effort,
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
