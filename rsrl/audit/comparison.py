"""Two policies on the same episodes."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsrl.audit import diagnostics
from rsrl.audit.course import LARGEST_ROUND, Audit, Wishes
from rsrl.audit.estimates import Estimates, blind_spot, estimate, weighted_rate
from rsrl.audit.intervals import UNSEEN, Figure, Interval, binomial_interval, reach, tail_loss
from rsrl.audit.runner import Runner
from rsrl.audit.samplers.base import Draws, Mixture
from rsrl.audit.tally import Tally
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Array, Seed, check_rho, make_rng
from rsrl.core.display import Displayed, Table, number, span
from rsrl.core.limits import check_episodes
from rsrl.core.results import Z95
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.outcomes import at_worst
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike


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
        failure_rule: what completes "A failure is counted when ...".
    """

    mean: Difference
    cvar: Difference
    failure_rate: Difference
    rho: float
    calls: int
    sampling: str
    warnings: tuple[str, ...] = ()
    failure_rule: str = ""

    def _tables(self) -> list[Table]:
        rows = [["", "First", "Second", "Second - first", "95% interval"]]
        names = "Mean return", f"CVaR at {self.rho:g}", "Failure rate"
        for name, x in zip(names, (self.mean, self.cvar, self.failure_rate), strict=True):
            rows.append([name, *map(number, (x.first, x.second, x.difference)), span(x.interval)])
        title = f"Comparison: {self.calls:,} episodes, {self.sampling} sampling"
        rule = [f"A failure is counted when {self.failure_rule}."] * bool(self.failure_rule)
        return [Table(title, rows, self.warnings, rule)]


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
    cluster: str | None = None,
) -> Comparison:
    """Run two policies on the same scenarios and the same noise, so that shared luck cancels.

    The arguments are those of ``evaluate``, and each policy has the budget ``episodes``. Searches
    first find each one's own ways to fail, and the shared episodes are then drawn afresh towards
    all of them. Episodes are never split, since clones cannot be paired.

    Returns:
        Each figure of both, with a paired interval for its difference.

    Raises:
        InputError: as for ``evaluate``.
    """
    warnings, count, rng = check_rho(rho), check_episodes(episodes), make_rng(seed)
    with closing(Simulator(env, workers, failure, measuring=True, cluster=cluster)) as simulator:
        bound = [bind(policy, simulator, deterministic) for policy in (first, second)]
        wishes = Wishes(rho, importance_sampling)
        audits = [Audit(Runner(simulator, each, rng, count), wishes) for each in bound]
        plans = audits[0].freeze(), audits[1].freeze(like=audits[0])
        mixture = plans[0].mixture.beside(plans[1].mixture)
        tallies = [Tally(mixture.heaviest, rng.spawn(1)[0], unsteered=x.unsteered) for x in plans]
        pairs = _run_both(audits, mixture, tallies)
        both = [estimate(tally, None, rho, None) for tally in tallies]
        warnings += audits[0].warnings + simulator.warnings
        cautions = zip(("first", "second"), map(_cautions, audits, tallies, both), strict=True)
        warnings += tuple(f"{name} policy: {text}" for name, own in cautions for text in own)

    heaviest = mixture.heaviest / tallies[0].effort
    mean = _paired(pairs.returns, pairs.weights, [x.mean for x in both], heaviest, centred=True)
    cvar = mean
    if rho < 1:  # to first order a CVaR is a mean of -(VaR - return)+ / rho, so the terms pair up
        terms = np.minimum(pairs.returns - [[x.value_at_risk] for x in both], 0) / rho
        cvar = _paired(terms, pairs.weights, [x.cvar for x in both], heaviest, mixture.plain)
        up, down = (
            tail_loss(blind_spot(tally), audit.search.usual_fall(), own.value_at_risk, rho)
            for tally, audit, own in zip(tallies, audits, both, strict=True)
        )
        (low, high), change = cvar.interval, cvar.difference
        cvar = replace(cvar, interval=(min(low, change - down), max(high, change + up)))
    rates = _failure_rates(pairs, [x.rate for x in both], tallies)
    calls, sampling = (
        sum(x.runner.calls for x in audits),
        "plain" if mixture.plain else "importance",
    )
    rule = simulator.rule.description
    return Comparison(mean, cvar, rates, float(rho), calls, sampling, warnings, rule)


class _Pairs(NamedTuple):
    """A row for each policy, and the probability of each column."""

    returns: Array
    failed: Array
    weights: Array


def _run_both(audits: list[Audit], mixture: Mixture, tallies: list[Tally]) -> _Pairs:
    runners, parts = [audit.runner for audit in audits], list[tuple[Array, Array, Array]]()
    while (room := min(x.room for x in audits)) > audits[0].least_round or not parts:
        # Steered episodes may last longer than plain ones, so the budget is neared by degrees.
        size = (
            room if mixture.plain and not runners[0].strict else max(room // (3 if parts else 8), 2)
        )
        tapes, _, effort = mixture.draw(min(size, LARGEST_ROUND), runners[0].rng)
        both = [runner.run(tapes) for runner in runners]
        returns = at_worst(*(np.stack([vars(x)[k] for x in both]) for k in ("returns", "diverged")))
        weights = 1 / (mixture.ratios(tapes, np.maximum(*(x.steps for x in both))) @ mixture.shares)
        for done, own, tally in zip(both, returns, tallies, strict=True):
            done.returns = own
            tally.add(Draws(tapes, done, weights, effort))
        parts.append((returns, np.stack([done.failed for done in both]), weights))
    returns, failed, weights = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    return _Pairs(returns, failed, weights / tallies[0].effort)


def _cautions(audit: Audit, tally: Tally, figures: Estimates) -> tuple[str, ...]:
    plain = (tally if tally.plain else audit.plain).sorted()[0]
    return (
        audit.repeat(tally.worst)
        + diagnostics.thin_tail(figures.cvar, audit.wishes.rho)
        + diagnostics.few_failures(figures.rate, blind_spot(tally))
        + diagnostics.divergence(tally.diverged)
        + diagnostics.misjudged(audit.runner.simulator.rule, plain)
    )


def _paired(
    terms: Array, weights: Array, both: list[Figure], heaviest: float, centred: bool
) -> Difference:
    """The difference of two means of these terms. Pairs that agree may have an exception."""
    gaps = terms[1] - terms[0]
    gaps = gaps - centred * np.average(gaps, weights=weights)
    half = Z95 * float(np.linalg.norm(weights * gaps)) * math.sqrt(len(gaps) / (len(gaps) - 1))
    half = half or UNSEEN * heaviest * reach(terms.ravel())
    change = both[1].value - both[0].value
    return Difference(both[0].value, both[1].value, change, (change - half, change + half))


def _failure_rates(pairs: _Pairs, both: list[Figure], tallies: list[Tally]) -> Difference:
    """Only episodes that one policy fails and the other does not count towards the difference.

    Their two rates' intervals combine by Newcombe's square-and-add, which holds up at few or none.
    """

    def rate(events: Array, tally: Tally) -> Figure:
        if tally.plain:
            return Figure(mean := events.mean(), binomial_interval(mean, len(events)), events.sum())
        hits = pairs.weights[events]
        return weighted_rate(hits.sum(), float(hits @ hits), hits.max(initial=0), hits, tally)

    first, second = pairs.failed
    (up, (up_low, up_high), _), (down, (down_low, down_high), _) = map(
        rate, (second & ~first, first & ~second), tallies[::-1]
    )
    opposed = min(math.sqrt(up * down / max((1 - up) * (1 - down), 1e-300)), 1)

    def spread(a: float, b: float) -> float:
        return math.sqrt(a * a + b * b + 2 * opposed * a * b)

    change = both[1].value - both[0].value
    low, high = spread(up - up_low, down_high - down), spread(up_high - up, down - down_low)
    return Difference(both[0].value, both[1].value, change, (change - low, change + high))
