"""From an audit that has run to its figures, records, explanation, warnings and notes."""

from functools import partial

import numpy as np

from rsrl.audit import diagnostics
from rsrl.audit.course import Audit, relative_width
from rsrl.audit.findings import Findings
from rsrl.audit.summary import Evaluation, Sample
from rsrl.draws.tape import RESET_DRAWS
from rsrl.episodes.records import Episode, episode_of
from rsrl.explain.causes import Account, Cause, Explanation
from rsrl.explain.drivers import Driver, find_drivers
from rsrl.explain.shared_draws import SharedDraw, shared_draws
from rsrl.sampling.config import LIMITS
from rsrl.sampling.intervals import Estimate
from rsrl.sampling.plan import MONTE_CARLO
from rsrl.sampling.space import Space
from rsrl.sampling.tally import Kept, lowest
from rsrl.sampling.weighted import NO_SEED


def summarise(audit: Audit, warnings: tuple[str, ...] = ()) -> Evaluation:
    """The figures of an audit that has run, with its records and its explanation."""
    runner, rho, found = audit.runner, audit.options.rho, audit.findings()
    simulator, sample, space = runner.simulator, found.sample, audit.search.state.space
    mean, cvar, rate = sample.mean(), sample.cvar(rho), sample.rate()
    level = sample.value_at_risk(rho)
    rows = _sample(found, space, space.sources.census.regular and audit.search.census.regular)

    sizes = dict(simulator.batch.scenario)
    if space.sources.reset:
        sizes[RESET_DRAWS] = len(space.sources.reset)
    failures, worst = found.failures.failures(), found.whole.worst
    assert worst
    if found.failures is not found.whole and found.failures.worst:
        worst = lowest(worst, found.failures.worst, LIMITS.records)
    unrepeated = () if audit.stopped in ("interrupt", "fault") else audit.repeat(worst)
    drivers, draws = tuple[Driver, ...](), []
    if failures:
        failures = failures._replace(tapes=failures.tapes.under(space.sources))
        drivers = find_drivers(sizes, failures.tapes.scenarios, failures.weights)
        draws = shared_draws(failures, space, simulator.env)
    causes, explanation = _why(audit, sizes, rate, draws)

    def records(kept: Kept | None) -> tuple[Episode, ...]:
        if kept is None:
            return ()
        mode = runner.bound.rules.deterministic
        return tuple(episode_of(sizes, *kept[:2], i, mode) for i in range(len(kept.keys)))

    plan, backend = audit.plan, simulator.backend(runner.bound.policy)
    split = found.failures is not found.whole
    sampling = "importance" if sample.steered and plan and plan.mixture.proposals else "plain"
    return Evaluation(
        value_at_risk=level,
        cvar=cvar.value,
        cvar_interval=cvar.interval,
        rho=float(rho),
        calls=runner.calls,
        ess=cvar.ess,
        warnings=(
            *filter(None, [audit.uncounted]),
            *warnings,
            *unrepeated,
            *_warnings(audit, found, cvar),
        ),
        mean=mean.value,
        mean_interval=mean.interval,
        failure_rate=rate.value,
        failure_interval=rate.interval,
        failure_bound=sample.bound(),
        steps=runner.steps + audit.effects.steps,
        sampling=sampling,
        failure_sampling="splitting" if split else sampling,
        sampler=plan.name if plan and sample.steered else MONTE_CARLO,
        failure_rule=simulator.rule.description,
        endings=audit.monte_carlo.endings.table(),
        uncounted=audit.uncounted,
        stopped=audit.stopped,
        notes=_notes(audit, found, rate),
        backend=backend.name,
        backend_reason=backend.reason,
        metrics=found.whole.metrics,
        worst=records(worst),
        failures=records(found.failures.worst_failures),
        drivers=_tail_drivers(sizes, rows, level),
        failure_drivers=drivers,
        causes=causes,
        explanation=explanation,
        sample=rows,
    )


def _sample(found: Findings, space: Space, regular: bool) -> Sample:
    rows = found.sample.normalised().rows
    weights = rows.weights * len(rows.weights)
    return Sample(
        rows.returns,
        np.rint(weights) if np.allclose(weights, 1, rtol=1e-12) else weights,
        rows.failed,
        # Without its addresses, a scenario replays only where every reset draws in one order.
        rows.seeds if regular else np.full(len(weights), NO_SEED),
        found.tapes.under(space.sources).scenarios,
    )


def _why(
    audit: Audit, sizes: dict[str, int], rate: Estimate, draws: list[SharedDraw]
) -> tuple[tuple[Cause, ...], Explanation]:
    if audit.inquiry is None:
        return (), Explanation(draws=tuple(draws))
    (tapes, done, *_), search = audit.inquiry.evidence.failures.kept, audit.search
    mode = audit.runner.bound.rules.deterministic
    record = partial(episode_of, sizes, tapes, done, deterministic=mode)
    pilot = search.pilot.episodes if search.state.batches else None
    account = Account(audit.inquiry, rate, record, pilot)
    return account.causes, account.explanation(draws)


def _warnings(audit: Audit, found: Findings, cvar: Estimate) -> tuple[str, ...]:
    simulator, rate, precision = (
        audit.runner.simulator,
        found.sample.rate(),
        audit.options.precision,
    )
    warnings = audit.warnings + simulator.warnings + diagnostics.thin_tail(cvar, audit.options.rho)
    warnings += diagnostics.contradicted(found.rival) or diagnostics.of_the_rate(
        found.sample, audit.unsteered
    )
    if precision and (width := relative_width(rate)) > precision:
        reached = f"only within {width:.0%}" if rate.value else "only from above"
        warnings += (
            f"the failure rate is known {reached}, short of precision={precision:g}; allow more "
            + ("seconds" if audit.stopped == "seconds" else "episodes"),
        )
    if audit.stopped == "fault":
        warnings += (diagnostics.broke_down(audit.runner.calls),)
    warnings += diagnostics.divergence(found.failures.diverged)
    return warnings + diagnostics.misjudged(simulator.rule, audit.monte_carlo.sorted()[0])


def _notes(audit: Audit, found: Findings, rate: Estimate) -> tuple[str, ...]:
    runner, batches = audit.runner, audit.search.state.batches
    notes = [*runner.simulator.notes, *audit.search.notes]
    if audit.stopped in ("seconds", "interrupt"):
        why = "at the time limit" if audit.stopped == "seconds" else "by Ctrl-C"
        notes.append(f"stopped {why}, after {runner.calls:,} of {runner.episodes:,} episodes")
    elif batches and not found.sample.steered:
        notes.append("no sampler did better than Monte Carlo, so the figures are Monte Carlo's")
    if not rate.value and runner.simulator.rule.can_fail:
        scales = [batch.scale for batch in batches if batch.episodes.failed.any()]
        scale = min(scales, default=0)
        where = f"at {scale:.2g} times the noise" if scale > 1 else "at the true noise"
        met = f"; the search met some {where}" if scales else ""
        notes.append(f"no failure was counted, so only the rate's upper bound tells{met}")
    return tuple(notes)


def _tail_drivers(sizes: dict[str, int], sample: Sample, level: float) -> tuple[Driver, ...]:
    """Of the episodes below the value at risk; if there are none, of those at it."""
    returns, weights = (column[: len(sample.scenarios)] for column in sample[:2])
    inside = returns < level if (returns < level).any() else returns == level
    return find_drivers(sizes, sample.scenarios[inside], weights[inside])
