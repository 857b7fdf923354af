"""Measure the tail of any policy's return."""

from typing import Any

import numpy as np

from rsrl.agents import spaces
from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.foreign import Foreign
from rsrl.agents.policies import Startable
from rsrl.agents.rollout import Episodes, Rules, at_worst
from rsrl.agents.simulator import SEEDS, Simulator
from rsrl.agents.summary import (
    Evaluation,
    Interval,
    Sample,
    normal_interval,
    weighted_mean,
    weighted_rate,
)
from rsrl.envs.backends import EnvLike
from rsrl.envs.gymnasium_batch import Failure
from rsrl.risk.checks import Array, InputError, Seed, check_count, check_rho, make_rng
from rsrl.risk.estimate import estimate_exceedance, estimate_tail
from rsrl.risk.proposal import Proposal
from rsrl.risk.result import TailEstimate
from rsrl.risk.sample import FEWEST_IN_TAIL, effective_size, mirrored, weighted_tail

FEWEST_TO_ADAPT = 1000  # with fewer episodes, a proposal cannot be fitted well enough to pay
KEPT_SCENARIOS = 20_000
CHUNK = 8192  # plain episodes drawn at a time


def evaluate(
    policy: Any,
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
) -> Evaluation:
    """The mean, the lower tail and the failure rate of a policy's undiscounted return.

    Where the environment has a scenario, ``rho`` is at most 0.1 and there are 1,000 episodes or
    more, episodes are drawn towards the tail and every figure is weighted. On a batched back end,
    failures too rare to count get a search of their own, with half as many episodes again.

    Args:
        policy: an rsrl agent, anything with ``predict``, or a function of one observation.
        env, workers, failure: as for ``CVaRSPSA``.
        episodes: how many to run. Their seeds are ones that training never uses.
        importance_sampling: False draws every episode plainly.
        deterministic: False lets a stochastic policy draw its actions.
    """
    check_rho(rho)
    count, rng = check_count("episodes", episodes, 2), make_rng(seed)
    simulator = Simulator(env, workers, failure)
    adaptive = importance_sampling and simulator.dim > 0 and count >= FEWEST_TO_ADAPT
    weighted = adaptive and rho <= 0.1
    try:
        audit = _Audit(policy, simulator, deterministic, rng)
        tail = audit.search_tail(rho, count) if weighted else audit.sample_plainly(rho, count)
        rate, interval, doubts = audit.failures(weighted, count // 2 if adaptive else 0)
    finally:
        simulator.rest()

    done, weights = Episodes.join(audit.batches), np.concatenate(audit.weights)
    mean, error = weighted_mean(done.returns, weights)
    figures: dict[str, Any] = vars(mirrored(tail)) | {"calls": audit.calls}
    figures["warnings"] += doubts + _suspicions(done, weights)
    return Evaluation(
        **figures,
        mean=mean,
        mean_interval=normal_interval(mean, error),
        failure_rate=rate,
        failure_interval=interval,
        steps=audit.steps,
        sampling="importance" if weighted else "plain",
        metrics={name: weighted_mean(v, weights)[0] for name, v in done.metrics.items()},
        sample=audit.sample(done, weights),
    )


class _Audit:
    """Runs one policy's episodes, and keeps those that have a weight."""

    def __init__(
        self, policy: Any, simulator: Simulator, deterministic: bool, rng: np.random.Generator
    ) -> None:
        self.simulator, self.rng, self.rules = simulator, rng, Rules(deterministic=deterministic)
        self.policy, self.parameters = _startable(policy, simulator, deterministic)
        self.batches: list[Episodes] = []
        self.weights: list[Array] = []
        self.seeds: list[Array] = []
        self.worst = np.zeros((0, simulator.dim)), np.zeros(0)  # scenarios, and their returns
        self.calls = self.steps = 0

    def run(self, z: Array) -> Episodes:
        seeds = SEEDS + self.rng.integers(SEEDS, size=len(z))
        parameters = np.tile(self.parameters, (len(z), 1))
        done = self.simulator.run(self.policy, parameters, z, seeds, self.rules)
        done.returns = at_worst(done.returns, done.diverged)
        self.calls += len(z)
        self.steps += int(done.steps.sum())
        self.last = z, seeds, done
        return done

    def keep_last(self, proposal: Proposal) -> None:
        z, seeds, done = self.last
        self.batches.append(done)
        self.weights.append(proposal.weights(z))
        self.seeds.append(seeds)
        returns = np.append(self.worst[1], done.returns)
        order = np.argsort(returns, kind="stable")[:KEPT_SCENARIOS]
        self.worst = np.vstack([self.worst[0], z])[order], returns[order]

    def search_tail(self, rho: float, count: int) -> TailEstimate:
        return estimate_tail(
            lambda z: -self.run(z).returns,
            self.simulator.dim,
            rho,
            count,
            self.rng,
            callback=lambda _, proposal: self.keep_last(proposal),
        )

    def sample_plainly(self, rho: float, count: int) -> TailEstimate:
        dim = self.simulator.dim
        for first in range(0, count, CHUNK):
            self.run(self.rng.standard_normal((min(CHUNK, count - first), dim)))
            self.keep_last(Proposal.nominal(dim))
        returns = np.concatenate([batch.returns for batch in self.batches])
        return weighted_tail(-returns, np.ones(count), rho, self_normalised=True)

    def failures(self, weighted: bool, spare: int) -> tuple[float, Interval, tuple[str, ...]]:
        """The failure rate, its interval, and any reason to doubt it."""
        first = len(self.batches) // 4 if weighted else 0  # the climb's batches only add noise
        done, weights = Episodes.join(self.batches[first:]), np.concatenate(self.weights[first:])
        seen = effective_size(weights * done.failed)
        guided = self.simulator.can_fail and not np.isnan(done.danger).any()
        if seen < FEWEST_IN_TAIL and spare and guided:
            rare = estimate_exceedance(self._danger, 0.0, self.simulator.dim, spare, self.rng)
            if rare.ess > seen or not seen:
                doubts = tuple(f"failure rate: {warning}" for warning in rare.warnings)
                return rare.probability, rare.interval, doubts
        rate, interval = weighted_rate(done.failed, weights)
        if 0 < seen < FEWEST_IN_TAIL / 2 and rate < 0.5:
            return (
                rate,
                interval,
                (
                    f"the failure rate rests on about {seen:.2g} failures; "
                    "go by its interval, or run more episodes",
                ),
            )
        return rate, interval, ()

    def sample(self, done: Episodes, weights: Array) -> Sample:
        order = np.argsort(done.returns, kind="stable")
        columns = done.returns, weights / weights.mean(), done.failed, np.concatenate(self.seeds)
        return Sample._make([*(column[order] for column in columns), self.worst[0]])

    def _danger(self, z: Array) -> Array:
        done = self.run(z)
        danger = np.nan_to_num(done.danger, nan=0.0, posinf=1.0, neginf=0.0)
        return np.where(done.failed, np.maximum(danger, 1e-9), np.minimum(danger, 0))


def _startable(policy: Any, simulator: Simulator, deterministic: bool) -> tuple[Startable, Array]:
    own: Startable
    if isinstance(policy, CVaRSPSA) and type(policy).predict is CVaRSPSA.predict:
        own, parameters = policy._state.policy, policy.parameters
        spaces.check_fit(own, simulator.env)
        can_draw = policy._state.policy.stochastic
    else:
        own, parameters = Foreign(policy, simulator.env), np.zeros(0)
        can_draw = "deterministic" in own.keywords
    if not deterministic and not can_draw:
        raise InputError("deterministic=False cannot apply: this policy has one mode; leave it out")
    return own, parameters


def _suspicions(done: Episodes, weights: Array) -> tuple[str, ...]:
    found = []
    if done.diverged.any():
        found.append(
            f"the simulation diverged in {done.diverged.sum():,} episodes; each counts as a "
            "failure, with the worst return of its batch"
        )
    if min(done.fatal.sum(), (~done.fatal).sum()) >= 5:
        failed, sound = (
            np.average(done.returns[rows], weights=weights[rows] + 1e-300)
            for rows in (done.fatal, ~done.fatal)
        )
        if failed > sound:
            found.append(
                "the episodes counted as failures return more than the others; if termination "
                "is success here, pass failure='never' or your own test"
            )
    return tuple(found)
