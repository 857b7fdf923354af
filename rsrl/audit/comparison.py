"""Two policies on the same episodes."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from rsrl.audit import diagnostics
from rsrl.audit.breakdowns import reporting
from rsrl.audit.course import Audit, Options
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Array, Seed, check_rho, make_rng
from rsrl.core.display import Displayed, Table, number, span
from rsrl.core.limits import check_episodes
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.outcomes import at_worst
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.config import LIMITS
from rsrl.sampling.intervals import Estimate, Interval
from rsrl.sampling.mixture import Mixture
from rsrl.sampling.runner import Runner
from rsrl.sampling.space import Batch
from rsrl.sampling.tally import Tally, rows_of
from rsrl.sampling.weighted import Count, PairedSample, Rows, WeightedSample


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
        options = Options(rho, importance_sampling)
        audits = [Audit(Runner(simulator, each, rng, count), options) for each in bound]
        with reporting(audits[0]):
            mixture = audits[0].freeze().mixture.beside(audits[1].freeze(like=audits[0]).mixture)
            try:
                pairs, tallies = _run_both(audits, mixture)
            except ExtremeDraws:
                pairs, tallies = _run_both(audits, Mixture.of(mixture.space))
        warnings += audits[0].warnings + simulator.warnings
        for name, own in zip(
            ("first", "second"), map(_warnings, audits, pairs[:2], tallies), strict=True
        ):
            warnings += tuple(f"{name} policy: {text}" for text in own)
    return Comparison(
        _difference(*(sample.mean() for sample in (*pairs[:2], pairs))),
        _difference(*(sample.cvar(rho) for sample in (*pairs[:2], pairs))),
        _difference(*(sample.rate() for sample in (*pairs[:2], pairs))),
        float(rho),
        sum(audit.runner.calls for audit in audits),
        "importance" if pairs.first.steered else "plain",
        warnings,
        simulator.rule.description,
    )


def _difference(first: Estimate, second: Estimate, change: Estimate) -> Difference:
    return Difference(first.value, second.value, second.value - first.value, change.interval)


def _run_both(audits: list[Audit], mixture: Mixture) -> tuple[PairedSample, list[Tally]]:
    """Spend what is left of both budgets on the same tapes."""
    rng, steered = audits[0].runner.rng, bool(mixture.proposals)
    tallies, masks = [Tally(x) for x in rng.spawn(2)], list[Array]()
    rows: list[list[Rows]] = [[], []]
    while (room := min(audit.room for audit in audits)) > 0 or not masks:
        # Steered episodes may last longer than others, so the budget is neared by halves.
        count = max(room // 2, 2) if audits[0].runner.strict else room
        tapes, monte_carlo, effort = mixture.draw(min(count, LIMITS.round_episodes), rng)
        both = [audit.runner.run(tapes, steered=~monte_carlo) for audit in audits]
        returns = at_worst(
            np.stack([x.returns for x in both]), np.stack([x.diverged for x in both])
        )
        weights = mixture.weights(tapes, np.maximum(*(done.steps for done in both)))
        masks.append(monte_carlo)
        for i, done in enumerate(both):
            done.returns = returns[i]
            batch = Batch(tapes, done, weights, effort, monte_carlo)
            audits[i].count_monte_carlo(batch)
            tallies[i].add(batch)
            rows[i].append(rows_of(batch))
    mask, effort = np.concatenate(masks), tallies[0].effort
    # One policy's failures show what failing costs where the other has none.
    usual = [audit.search.state.failure_return() for audit in audits]

    def sample(i: int) -> WeightedSample:
        own, other = (Rows.join(*rows[k]).times(1 / effort) for k in (i, 1 - i))
        cost = usual[i] if usual[i] is not None else usual[1 - i]
        if cost is None and other.failed.any():
            cost = float(np.median(other.returns[other.failed]))
        counted = Count(int(own.failed[mask].sum()), int(mask.sum()))
        doubted = bool(audits[i].unsteered)
        return WeightedSample(own, mixture.max_weight / effort, counted, steered, doubted, cost)

    return PairedSample(sample(0), sample(1), mask), tallies


def _warnings(audit: Audit, sample: WeightedSample, tally: Tally) -> tuple[str, ...]:
    return (
        audit.repeat(tally.worst)
        + tuple(filter(None, [audit.uncounted]))
        + diagnostics.thin_tail(sample.cvar(audit.options.rho), audit.options.rho)
        + diagnostics.of_the_rate(sample, audit.unsteered)
        + diagnostics.divergence(tally.diverged)
        + diagnostics.misjudged(audit.runner.simulator.rule, audit.monte_carlo.sorted()[0])
    )
