"""Measure the tail of any policy's return."""

from typing import Any

import numpy as np

from rsrl.agents import spaces
from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.audit import Audit
from rsrl.agents.foreign import Foreign
from rsrl.agents.policies import Startable
from rsrl.agents.rollout import Episodes, Rules
from rsrl.agents.simulator import Simulator
from rsrl.agents.summary import (
    Evaluation,
    normal_interval,
    weighted_mean,
    weighted_rate,
)
from rsrl.envs.backends import EnvLike
from rsrl.envs.gymnasium_batch import Failure
from rsrl.risk.checks import Array, InputError, Seed, check_count, check_rho, make_rng
from rsrl.risk.sample import effective_size, mirrored, weighted_tail

FEWEST_TO_ADAPT = 1000  # with fewer episodes, a proposal cannot be fitted well enough to pay
# Effective ones. Fewer get a search of their own, and a warning if it finds no more: a robot has
# many ways to fall, and a search that misses some looks more precise than it is.
ENOUGH_FAILURES = 100
FEWEST_FAILURES = 10  # in a plain sample; fewer get a warning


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
    failures too rare to count get a search of their own, with as many episodes again.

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
    own, parameters = _startable(policy, simulator, deterministic)
    audit = Audit(simulator, own, parameters, Rules(deterministic=deterministic), rng)
    try:
        tail, draws = (audit.towards_tail if weighted else audit.plainly)(rho, count)
        done, weights, late = draws.episodes, draws.weights, draws.settled
        seen = effective_size(weights * (done.failed & late))
        guided = adaptive and simulator.can_fail and not np.isnan(done.danger).any()
        rare = audit.towards_failure(count) if guided and seen < ENOUGH_FAILURES else None
    finally:
        simulator.rest()

    parts = [(draws, weights * late / late.sum())]
    if rare and (rare[0].ess > seen or not seen):
        found, falls = rare
        rate, interval = found.probability, found.interval
        doubts = tuple(f"failure rate: {warning}" for warning in found.warnings)
        if not doubts and found.ess < ENOUGH_FAILURES:
            doubts = (
                f"failure rate: it rests on about {found.ess:.0f} effective failures, and may be "
                "too low; run more episodes",
            )
        fatal = falls.episodes.fatal
        if weighted and fatal.any() and np.array_equal(fatal, falls.episodes.failed):
            # The return gives no hint of a fall until it happens, so the search for the tail
            # meets few. The falls come from their own search, and the rest from that one.
            mass = falls.weights * (fatal & falls.settled) / falls.settled.sum()
            parts = [(draws, parts[0][1] * ~done.failed), (falls, mass)]
    else:
        rate, interval = weighted_rate(done.failed[late], weights[late])
        few = f"the failure rate rests on about {seen:.2g} failures; run more episodes"
        needed = ENOUGH_FAILURES if weighted else FEWEST_FAILURES
        doubts = (few,) if 0 < seen < needed and rate < 0.5 else ()
    sample = audit.sample(*parts)
    if len(parts) > 1:
        tail = weighted_tail(-sample.returns, sample.weights, rho)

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
        sample=sample,
    )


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
