"""One policy's test episodes: drawn plainly, towards the tail, or towards failure."""

from typing import NamedTuple

import numpy as np

from rsrl.audit.drivers import Driver, find_drivers
from rsrl.audit.summary import Sample, sparse_rate
from rsrl.core.checks import Array
from rsrl.core.results import Exceedance, TailEstimate
from rsrl.episodes.records import Episode
from rsrl.episodes.rollout import Episodes, Rules, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import Splitter
from rsrl.policies.base import BatchPolicy
from rsrl.risk.estimate import estimate_exceedance, estimate_tail
from rsrl.risk.sample import weighted_tail
from rsrl.risk.sampling.facets import facet_exceedance, facets_suit
from rsrl.risk.sampling.proposal import Proposal

FEWEST_TO_ADAPT = 1000  # with fewer episodes, a proposal cannot be fitted well enough to pay
LARGEST_WEIGHTED_RHO = 0.1  # a wider tail is sampled plainly
KEPT_SCENARIOS = 20_000  # of the worst episodes, and of the last failures
RECORDS = 10
CHUNK = 8192  # plain episodes drawn at a time
WATCHED_EPISODES = 32  # before splitting starts
OVERSAMPLING = 16  # roots for each episode that runs on: most are thinned out once they look safe
ROOTS, ROUNDS = 4096, 8  # the most roots in a round, and the fewest rounds
NO_SEED = -1  # of an episode that was split


class Draws(NamedTuple):
    """The episodes of one search, a row each."""

    episodes: Episodes
    weights: Array
    seeds: Array
    numbers: Array  # in the order that the audit ran them
    settled: Array  # false while the proposal may still have been climbing


class Audit:
    """Runs the searches, and counts all their episodes and steps.

    Attributes:
        proposal: where the last search ended.
        worst, failures: records of the lowest returns so far, among all and among the failed.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: BatchPolicy,
        parameters: Array,
        rules: Rules,
        rng: np.random.Generator,
    ) -> None:
        self._simulator, self._policy, self._parameters = simulator, policy, parameters
        self._rules, self._rng, self._dim = rules, rng, simulator.dim
        self._batches: list[tuple[Episodes, Array, Array, Array]] = []
        self._worst = np.zeros(0), np.zeros(0, int), np.zeros((0, self._dim))
        self._failed = np.zeros(0, int), np.zeros((0, self._dim))
        self.proposal = Proposal.nominal(self._dim)
        self.worst: tuple[Episode, ...] = ()
        self.failures: tuple[Episode, ...] = ()
        self.calls = self.steps = 0

    def plainly(self, rho: float, count: int) -> tuple[TailEstimate, Draws]:
        """The upper tail of minus the return, from unweighted episodes."""
        for first in range(0, count, CHUNK):
            self._run(self._rng.standard_normal((min(CHUNK, count - first), self._dim)))
            self._keep(None, Proposal.nominal(self._dim))
        draws = self._collect(climbing=0)
        tail = weighted_tail(-draws.episodes.returns, draws.weights, rho, self_normalised=True)
        return tail, draws

    def towards_tail(self, rho: float, count: int) -> tuple[TailEstimate, Draws]:
        """The upper tail of minus the return, by importance sampling."""
        tail = estimate_tail(
            lambda z: -self._run(z).returns, self._dim, rho, count, self._rng, callback=self._keep
        )
        return tail, self._collect(climbing=len(self._batches) // 4)

    def towards_failure(self, count: int) -> tuple[Exceedance, Draws]:
        """The failure rate, by a search that follows how near each episode came to failing."""

        def excess(z: Array) -> Array:
            done = self._run(z)
            near = np.nan_to_num(-done.margin, nan=0.0, posinf=1.0, neginf=0.0)
            return np.where(done.failed, np.maximum(near, 1e-9), np.minimum(near, 0))

        if facets_suit(self._dim, count):
            rate = facet_exceedance(excess, self._dim, count, self._rng, self._keep)
            return rate, self._collect(climbing=0)
        rate = estimate_exceedance(excess, 0.0, self._dim, count, self._rng, callback=self._keep)
        return rate, self._collect(climbing=len(self._batches) // 4)

    def by_splitting(self, steps: int) -> tuple[Exceedance, Draws]:
        """The failure rate, by splitting for about this many steps, and the failures it met.

        Each root's failures add up to one independent value, which one of them stands for.
        A reset counts as a step. Scenarios are drawn plainly: a proposal's rare large weights
        made the interval too narrow.
        """
        splitter, roots, size = Splitter(self._rng), 0, 4 * OVERSAMPLING
        rules = self._rules._replace(splitter=splitter)
        self._simulate(self._rng.standard_normal((WATCHED_EPISODES, self._dim)), rules)
        rules = rules._replace(first_share=1 / OVERSAMPLING)
        while splitter.steps + roots < steps or not roots:
            splitter.fit()
            z, before = self._rng.standard_normal((size, self._dim)), splitter.steps
            done, _ = self._simulate(z, rules)
            self._keep_families(done.take(done.failed), z)
            roots, each = roots + size, 1 + (splitter.steps - before) / size
            size = int(np.clip(steps / ROUNDS / each, 4 * OVERSAMPLING, min(4 * size, ROOTS)))
        self.steps += splitter.steps + roots
        draws = self._collect(climbing=0)
        masses = draws.weights * OVERSAMPLING / roots
        return sparse_rate(masses, roots), draws._replace(weights=masses * len(masses))

    def sample(self, *parts: tuple[Draws, Array]) -> Sample:
        """One sample, worst first, from draws with a probability for each row; 0 leaves it out."""
        columns = [
            [x[mass > 0] for x in (d.episodes.returns, mass, d.episodes.failed, d.seeds, d.numbers)]
            for d, mass in parts
        ]
        returns, mass, failed, seeds, numbers = map(np.concatenate, zip(*columns, strict=True))
        order = np.argsort(returns, kind="stable")
        _, kept, scenarios = self._worst
        scenarios = scenarios[np.isin(kept, numbers)]
        return Sample(
            returns[order], len(mass) * mass[order], failed[order], seeds[order], scenarios
        )

    def tail_drivers(self, sample: Sample, value_at_risk: float) -> tuple[Driver, ...]:
        """Of the episodes below the value at risk; if there are none, of those at it."""
        returns, weights = (x[: len(sample.scenarios)] for x in (sample.returns, sample.weights))
        rows = returns < value_at_risk
        rows = rows if rows.any() else returns == value_at_risk
        return find_drivers(self._simulator.batch.scenario, sample.scenarios[rows], weights[rows])

    def failure_drivers(self, draws: Draws) -> tuple[Driver, ...]:
        numbers, z = self._failed
        rows = np.isin(draws.numbers, numbers) & draws.settled
        z = z[np.isin(numbers, draws.numbers[rows])]
        return find_drivers(self._simulator.batch.scenario, z, draws.weights[rows])

    def _simulate(self, z: Array, rules: Rules) -> tuple[Episodes, Array]:
        seeds = SEEDS + self._rng.integers(SEEDS, size=len(z))
        parameters = np.tile(self._parameters, (len(z), 1))
        done = self._simulator.run(self._policy, parameters, z, seeds, rules)
        done.returns = at_worst(done.returns, done.diverged)
        self.calls += len(z)
        return done, seeds

    def _run(self, z: Array) -> Episodes:
        done, seeds = self._simulate(z, self._rules)
        self._last = done, z, seeds, np.arange(self.calls - len(z), self.calls)
        self.steps += int(done.steps.sum())
        return done

    def _keep(self, estimate: object, proposal: Proposal) -> None:
        """Keep the last batch. The estimator's scouts have no weight, and never come here."""
        done, z, seeds, numbers = self._last
        self._add(done, z, proposal.weights(z), seeds, numbers)
        self.proposal = proposal
        self.worst = self._lowest(self.worst, np.arange(len(z)))
        self.failures = self._lowest(self.failures, np.flatnonzero(done.failed))

    def _keep_families(self, failed: Episodes, z: Array) -> None:
        """Keep one failure of each root, drawn by its share, with the weight of them all."""
        order = np.argsort(self._rng.exponential(size=len(failed.roots)) / failed.shares)
        roots, firsts = np.unique(failed.roots[order], return_index=True)
        weights = np.bincount(failed.roots, failed.shares)[roots]
        seeds, numbers = np.full(len(roots), NO_SEED), self.calls - len(z) + roots
        self._add(failed.take(order[firsts]), z[roots], weights, seeds, numbers)

    def _add(self, done: Episodes, z: Array, weights: Array, seeds: Array, numbers: Array) -> None:
        self._batches.append((done, weights, seeds, numbers))
        known, scenarios = self._failed
        self._failed = (
            np.append(known, numbers[done.failed])[-KEPT_SCENARIOS:],
            np.vstack([scenarios, z[done.failed]])[-KEPT_SCENARIOS:],
        )
        both = zip(self._worst, (done.returns, numbers, z), strict=True)
        returns, numbers, z = map(np.concatenate, both)
        order = np.argsort(returns, kind="stable")[:KEPT_SCENARIOS]
        self._worst = returns[order], numbers[order], z[order]

    def _lowest(self, known: tuple[Episode, ...], rows: Array) -> tuple[Episode, ...]:
        done, z, seeds, _ = self._last
        sizes, deterministic = self._simulator.batch.scenario, self._rules.deterministic
        new = (
            Episode.of(sizes, done.returns[i], done.failed[i], seeds[i], z[i], deterministic)
            for i in rows[np.argsort(done.returns[rows], kind="stable")[:RECORDS]]
        )
        return tuple(sorted((*known, *new), key=lambda x: x.episode_return)[:RECORDS])

    def _collect(self, climbing: int) -> Draws:
        episodes, *columns = zip(*self._batches, strict=True)
        self._batches = []
        weights, seeds, numbers = map(np.concatenate, columns)
        settled = np.arange(len(seeds)) >= sum(len(part.returns) for part in episodes[:climbing])
        return Draws(Episodes.join(episodes), weights, seeds, numbers, settled)
