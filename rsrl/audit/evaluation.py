"""Measure the tail of any policy's return."""

import numpy as np

from rsrl.audit.diagnostics import ENOUGH_FAILURES, few_failures, suspicions
from rsrl.audit.searches import FEWEST_TO_ADAPT, LARGEST_WEIGHTED_RHO, Audit
from rsrl.audit.summary import (
    Evaluation,
    normal_interval,
    weighted_mean,
    weighted_rate,
)
from rsrl.core.checks import Info, InputError, Seed, check_count, check_rho, make_rng
from rsrl.envs.backends.choice import EnvLike
from rsrl.envs.backends.gymnasium_batch import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.replaying import repeat_warnings
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike
from rsrl.risk.sample import effective_size, mirrored, weighted_tail


def evaluate(
    policy: PolicyLike,
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    splitting: bool | None = None,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
) -> Evaluation:
    """The mean, the lower tail and the failure rate of a policy's undiscounted return.

    Where the environment has a scenario, ``rho`` is at most 0.1 and there are 1,000 episodes or
    more, episodes are drawn towards the tail and every figure is weighted. On a batched back end,
    failures too rare to count get a search of their own, with as many episodes again.

    Args:
        policy: an rsrl agent, anything with ``predict`` (such as a Stable-Baselines3 model), a
            torch module, a function of one observation, or a ``PolicyAdapter``.
        env, workers, failure: as for ``CVaRSPSA``.
        episodes: how many to run. Their seeds are ones that training never uses.
        importance_sampling: False draws every episode plainly.
        splitting: True looks for failures that white noise causes, by cloning episodes part-way,
            for as many steps again. By default a MuJoCo robot gets this where the search over
            scenarios finds too few.
        deterministic: False lets a stochastic policy draw its actions.
    """
    check_rho(rho)
    count, rng = check_count("episodes", episodes, 2), make_rng(seed)
    simulator = Simulator(env, workers, failure)
    adaptive = importance_sampling and simulator.dim > 0 and count >= FEWEST_TO_ADAPT
    weighted = adaptive and rho <= LARGEST_WEIGHTED_RHO
    bound = bind(policy, simulator, deterministic)
    if splitting not in (None, True, False):
        raise InputError(f"splitting must be True, False or None, got {splitting!r}")
    if splitting:
        if not simulator.can_fail:
            raise InputError("splitting looks for failures, and failure is 'never'; leave one out")
        simulator.check_splitting(bound.policy)
    audit = Audit(simulator, *bound, rng)
    try:
        tail, draws = (audit.towards_tail if weighted else audit.plainly)(rho, count)
        done, weights, late = draws.episodes, draws.weights, draws.settled
        seen = effective_size(weights * (done.failed & late))
        guided = adaptive and simulator.can_fail and not np.isnan(done.margin).any()
        searched = guided and seen < ENOUGH_FAILURES and not splitting
        rare = audit.towards_failure(count) if searched else None
        if splitting is None and rare and max(seen, rare[0].ess) < ENOUGH_FAILURES:
            splitting = simulator.batch.branches and not bound.policy.remembers()
        search = "importance"
        if splitting:
            split = audit.by_splitting(int(done.steps.sum()))
            # Only a clear lead counts, since a search that missed a way to fail looks precise.
            if not rare or split[0].ess > 2 * rare[0].ess:
                rare, search = split, "splitting"
        unrepeated = repeat_warnings(bound, simulator, audit.worst[0])
    finally:
        simulator.close()

    sampling = "importance" if weighted else "plain"
    parts = [(draws, weights * late / late.sum())]
    if rare and (rare[0].ess > seen or not (seen or rare[0].interval[1] == 1)):
        found, falls = rare
        rate, interval = found.probability, found.interval
        cautions = tuple(f"failure rate: {warning}" for warning in found.warnings)
        cautions = cautions or few_failures(rate, found.ess, weighted=True)
        fatal = falls.episodes.fatal
        if weighted and fatal.any() and np.array_equal(fatal, falls.episodes.failed):
            # The return gives no hint of a fall until it happens, so the search for the tail
            # meets few. The falls come from their own search, and the rest from that one.
            mass = falls.weights * (fatal & falls.settled) / falls.settled.sum()
            parts = [(draws, parts[0][1] * ~done.failed), (falls, mass)]
    else:
        falls, (rate, interval) = draws, weighted_rate(done.failed[late], weights[late])
        cautions, search = few_failures(rate, seen, weighted), sampling
    sample = audit.sample(*parts)
    if len(parts) > 1:
        tail = weighted_tail(-sample.returns, sample.weights, rho)

    mean, error = weighted_mean(done.returns, weights)
    figures: Info = vars(mirrored(tail)) | {"calls": audit.calls}
    figures["warnings"] = unrepeated + tail.warnings + cautions + suspicions(done, weights)
    return Evaluation(
        **figures,
        mean=mean,
        mean_interval=normal_interval(mean, error),
        failure_rate=rate,
        failure_interval=interval,
        steps=audit.steps,
        sampling=sampling,
        failure_sampling=search,
        metrics={name: weighted_mean(v, weights)[0] for name, v in done.metrics.items()},
        worst=audit.worst,
        failures=audit.failures,
        drivers=audit.tail_drivers(sample, figures["value_at_risk"]),
        failure_drivers=audit.failure_drivers(falls),
        sample=sample,
    )
