"""Two policies on the same episodes."""

from dataclasses import dataclass

import numpy as np

from rsrl.audit.diagnostics import ENOUGH_FAILURES, few_failures, suspicions
from rsrl.audit.searches import CHUNK, FEWEST_TO_ADAPT, LARGEST_WEIGHTED_RHO, Audit
from rsrl.audit.summary import Interval, normal_interval, weighted_mean, weighted_rate
from rsrl.core.checks import Array, Seed, check_count, check_rho, make_rng
from rsrl.core.display import Displayed, Table, number, span
from rsrl.envs.backends.choice import EnvLike
from rsrl.envs.backends.gymnasium_batch import Failure
from rsrl.episodes.binding import BoundPolicy, bind
from rsrl.episodes.records import Episode
from rsrl.episodes.replaying import repeat_warnings
from rsrl.episodes.rollout import Episodes, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.policies.base import PolicyLike
from rsrl.risk.sample import effective_size, weighted_tail
from rsrl.risk.sampling.proposal import Proposal


@dataclass(frozen=True)
class Difference:
    """One figure of both policies, ``second - first``, and a 95% interval for that."""

    first: float
    second: float
    difference: float
    interval: Interval


@dataclass(frozen=True)
class Comparison(Displayed):
    """How two policies differ. An interval that holds 0 shows no difference.

    Attributes:
        mean, cvar: of the return; the lower tail has the mass ``rho``.
        calls: the episodes run, by both policies and in their searches.
        sampling: ``"importance"`` or ``"plain"``.
    """

    mean: Difference
    cvar: Difference
    failure_rate: Difference
    rho: float
    calls: int
    sampling: str
    warnings: tuple[str, ...] = ()

    def _tables(self) -> list[Table]:
        rows = [["", "First", "Second", "Second - first", "95% interval"]]
        names = "Mean return", f"CVaR at {self.rho:g}", "Failure rate"
        for name, x in zip(names, (self.mean, self.cvar, self.failure_rate), strict=True):
            rows.append([name, *map(number, (x.first, x.second, x.difference)), span(x.interval)])
        title = f"Comparison: {self.calls:,} episodes, {self.sampling} sampling"
        return [Table(title, rows, self.warnings)]


def compare(
    first: PolicyLike,
    second: PolicyLike,
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
) -> Comparison:
    """Run two policies on the same scenarios and the same noise, so that shared luck cancels.

    The arguments are those of ``evaluate``. Each policy runs ``episodes`` episodes. Under
    importance sampling, searches of half as many first find each policy's own ways to fail, and
    the shared episodes are then drawn afresh towards all of them.
    """
    warnings = check_rho(rho)
    count, rng = check_count("episodes", episodes, 2), make_rng(seed)
    simulator = Simulator(env, workers, failure)
    policies = [bind(policy, simulator, deterministic) for policy in (first, second)]
    proposal, calls = Proposal.nominal(simulator.dim), 2 * count
    found: list[Proposal] = []
    try:
        if importance_sampling and simulator.dim and count >= FEWEST_TO_ADAPT:
            for bound in policies:
                audit = Audit(simulator, *bound, rng)
                found += _searches(audit, rho, count, simulator.can_fail)
                calls += audit.calls
        for i, other in enumerate(found):
            proposal = proposal.blend(other, 1 / (i + 1)) if i else other
        both, weights, unrepeated = _run_both(simulator, policies, proposal, count, rng)
    finally:
        simulator.close()

    normalised = not found or rho > LARGEST_WEIGHTED_RHO
    cvar, of_tails = _cvars(both, weights, rho, normalised)
    rates = _failure_rates(both[0].failed, both[1].failed, weights)
    for name, done, rate, of_tail, of_repeat in zip(
        ("first", "second"), both, (rates.first, rates.second), of_tails, unrepeated, strict=True
    ):
        cautions = few_failures(rate, effective_size(weights * done.failed), bool(found))
        cautions = of_repeat + of_tail + cautions + suspicions(done, weights)
        warnings += tuple(f"{name} policy: {text}" for text in cautions if text not in warnings)
    means = [weighted_mean(done.returns, weights)[0] for done in both]
    gain, error = weighted_mean(both[1].returns - both[0].returns, weights)
    mean = Difference(means[0], means[1], gain, normal_interval(gain, error))
    sampling = "importance" if found else "plain"
    return Comparison(mean, cvar, rates, float(rho), calls, sampling, warnings)


def _searches(audit: Audit, rho: float, count: int, can_fail: bool) -> list[Proposal]:
    """Proposals for one policy's tail, and for its failures if they are too rare to count."""
    budget = max(count // 2, FEWEST_TO_ADAPT)
    weighted = rho <= LARGEST_WEIGHTED_RHO
    _, draws = (audit.towards_tail if weighted else audit.plainly)(rho, budget)
    found, done = [audit.proposal] * weighted, draws.episodes
    seen = effective_size(draws.weights * (done.failed & draws.settled))
    if can_fail and seen < ENOUGH_FAILURES and not np.isnan(done.margin).any():
        audit.towards_failure(budget)
        found.append(audit.proposal)
    return found


def _run_both(
    simulator: Simulator,
    policies: list[BoundPolicy],
    proposal: Proposal,
    count: int,
    rng: np.random.Generator,
) -> tuple[list[Episodes], Array, list[tuple[str, ...]]]:
    """Each policy's episodes, their shared weights, and each one's warnings from a repeat."""
    parts, weights = [], []
    for first in range(0, count, CHUNK):
        z, ratios = proposal.draw(min(CHUNK, count - first), rng)
        seeds = SEEDS + rng.integers(SEEDS, size=len(z))
        parts.append([bound.run(simulator, z, seeds) for bound in policies])
        weights.append(ratios)
    unrepeated = []
    for bound, done in zip(policies, parts[-1], strict=True):
        i = int(done.returns.argmin())
        row = done.returns[i], done.failed[i], seeds[i], z[i]
        episode = Episode.of(simulator.batch.scenario, *row, bound.rules.deterministic)
        unrepeated.append(repeat_warnings(bound, simulator, episode))
    both = [Episodes.join(own) for own in zip(*parts, strict=True)]
    worst = at_worst(*(np.stack([getattr(x, k) for x in both]) for k in ("returns", "diverged")))
    both[0].returns, both[1].returns = worst
    return both, np.concatenate(weights), unrepeated


def _cvars(
    both: list[Episodes], weights: Array, rho: float, normalised: bool
) -> tuple[Difference, list[tuple[str, ...]]]:
    """To first order a CVaR is a mean of ``w (VaR - return)+ / rho``, so the terms pair up."""
    weights = weights / weights.mean() if normalised else weights
    tails = [weighted_tail(-x.returns, weights, rho, self_normalised=normalised) for x in both]
    one, two = (
        weights * np.maximum(-done.returns - tail.value_at_risk, 0) / rho
        for done, tail in zip(both, tails, strict=True)
    )
    residuals = two - one - np.mean(two - one) * (weights if normalised else 1)
    error = float(np.linalg.norm(residuals) / np.sqrt(len(one) * (len(one) - 1)))
    first, second = (0.0 - tail.cvar for tail in tails)
    difference = Difference(first, second, second - first, normal_interval(second - first, error))
    return difference, [tail.warnings for tail in tails]


def _failure_rates(first: Array, second: Array, weights: Array) -> Difference:
    """Only episodes that one policy fails and the other does not count towards the difference.

    Their two rates' intervals combine by Newcombe's square-and-add, which holds up at few or none.
    """
    (up, (up_low, up_high)), (down, (down_low, down_high)) = (
        weighted_rate(events, weights) for events in (second & ~first, first & ~second)
    )
    opposed = np.sqrt(up * down / ((1 - up) * (1 - down))) if up * down else 0.0

    def reach(a: float, b: float) -> float:
        return float(np.sqrt(a * a + b * b + 2 * opposed * a * b))

    change = up - down
    interval = (
        change - reach(up - up_low, down_high - down),
        change + reach(up_high - up, down - down_low),
    )
    one, two = (float(np.average(failed, weights=weights)) for failed in (first, second))
    return Difference(one, two, change, interval)
