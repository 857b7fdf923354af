"""Measure the tail of any policy's return, and how often it fails."""

from contextlib import ExitStack

import numpy as np

from rsrl.audit import diagnostics
from rsrl.audit.course import FEWEST_TO_ADAPT, Audit, Wishes, relative_width
from rsrl.audit.drivers import Driver, find_drivers
from rsrl.audit.estimates import Estimates, blind_spot, estimate, failure_rate
from rsrl.audit.explanation import Band, explain, find_band, shared_draws
from rsrl.audit.progress import progress_display
from rsrl.audit.runner import Runner
from rsrl.audit.samplers.base import PLAIN
from rsrl.audit.summary import Evaluation, Sample
from rsrl.audit.tally import RECORDS, Kept, lowest
from rsrl.backends import codec
from rsrl.backends.choice import EnvLike
from rsrl.backends.gymnasium_batch import Margin
from rsrl.core.checks import InputError, Seed, check_number, check_rho, make_rng
from rsrl.core.limits import check_episodes
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.records import Episode, episode_of
from rsrl.episodes.simulator import Simulator
from rsrl.policies.base import PolicyLike

TRACED_VALUES = 10**7  # the most that replayed failures may hold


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
    margin: Margin | None = None,
    precision: float | None = None,
    seconds: float | None = None,
    progress: bool = False,
    cluster: str | None = None,
) -> Evaluation:
    """The mean, the lower tail and the failure rate of a policy's undiscounted return.

    From 1,000 episodes on, it steers whatever the environment draws from ``np_random``. A short
    search looks for failures and for the tail, the best samplers are frozen, and the rest of the
    budget gives weighted figures. Ctrl-C gives the result so far.

    Args:
        policy: an rsrl agent, anything with ``predict`` (such as a Stable-Baselines3 model), a
            torch module, a function of one observation, or a ``PolicyAdapter``.
        env, workers, cluster, failure: as for ``CVaRSPSA``.
        episodes: the budget: all work takes at most the steps of so many plain episodes. A plain
            audit runs just so many, and then its worst again. Seeds are never training's.
        importance_sampling: False draws every episode plainly, from ``reset(seed=...)``.
        splitting: whether failures are found by cloning episodes part-way. By default a trial
            decides.
        deterministic: False lets a stochastic policy draw its actions.
        margin: a function of ``(observation, info)`` after a step: the distance from failure,
            positive when safe. It guides the search, and does not say what a failure is.
        precision: stop once the failure rate's interval is within this share of it, such as 0.2.
        seconds: stop after about this long. The result then depends on the machine's speed.
        progress: show progress on stderr.

    Returns:
        The figures with their 95% intervals, why it fails, and any reasons not to trust them.

    Raises:
        InputError: an argument is out of range or cannot apply, or the policy does not fit.
    """
    warnings, count, rng = check_rho(rho), check_episodes(episodes), make_rng(seed)
    wishes = Wishes(rho, importance_sampling, splitting, precision)
    _check_options(wishes, count, failure, margin, seconds)
    with ExitStack() as stack:
        show = stack.enter_context(progress_display()) if progress else None
        simulator = Simulator(env, workers, failure, margin, measuring=True, cluster=cluster)
        stack.callback(simulator.close)
        runner = Runner(simulator, bind(policy, simulator, deterministic), rng, count, seconds)
        audit = Audit(runner, wishes)
        if show:
            runner.on_piece = lambda: show(*audit.status())
        audit.run()
        return _result(audit, warnings)


def _check_options(
    wishes: Wishes, episodes: int, failure: object, margin: object, seconds: float | None
) -> None:
    if wishes.splitting not in (None, True, False):
        raise InputError(f"splitting must be True, False or None, got {wishes.splitting!r}")
    if wishes.precision is not None:
        check_number("precision", wishes.precision, high=1.0, above=True)
    if seconds is not None:
        check_number("seconds", seconds, above=True)
    if margin is not None and not callable(margin):
        raise InputError(f"margin must be a function of (observation, info), got {margin!r}")
    given = {"splitting": wishes.splitting, "precision": wishes.precision, "margin": margin}
    for name, value in given.items():
        if value and failure == "never":
            raise InputError(f"{name} concerns failures, and failure is 'never'; leave one out")
    if margin and not wishes.adaptive(episodes):
        raise InputError(
            f"margin guides the search, which needs importance_sampling and {FEWEST_TO_ADAPT:,} "
            "episodes or more; run that many, or leave margin out"
        )


def _result(audit: Audit, warnings: tuple[str, ...]) -> Evaluation:
    runner, rho, (whole, split) = audit.runner, audit.wishes.rho, audit.tallies
    simulator, layout = runner.simulator, audit.search.layout
    figures = estimate(whole, split, rho, audit.search.usual_fall())
    rows, sizes = figures.rows, layout.parts(simulator.batch.scenario)
    failures, worst = (split or whole).failures(), whole.worst
    assert worst
    if split and split.worst:
        worst = lowest(worst, split.worst, RECORDS)
    band, unrepeated = (
        (None, ()) if audit.stopped == "interrupt" else _replay(audit, worst, failures)
    )
    drivers = find_drivers(sizes, failures.tapes.scenarios, failures.weights) if failures else ()
    draws = shared_draws(failures, layout, simulator.env, runner.draws) if failures else []

    def records(kept: Kept | None) -> tuple[Episode, ...]:
        mode = runner.bound.rules.deterministic
        return (
            tuple(episode_of(sizes, *kept[:2], i, mode) for i in range(len(kept.keys)))
            if kept
            else ()
        )

    sampling = "plain" if whole.plain else "importance"
    mixture = audit.plan.kind_of_mixture if audit.plan and not whole.plain else PLAIN
    backend = simulator.backend(runner.bound.policy)
    weights = rows.weights * len(rows.weights)
    return Evaluation(
        value_at_risk=figures.value_at_risk,
        cvar=figures.cvar.value,
        cvar_interval=figures.cvar.interval,
        rho=float(rho),
        calls=runner.calls,
        ess=figures.cvar.ess,
        warnings=warnings + unrepeated + _warnings(audit, figures),
        mean=figures.mean.value,
        mean_interval=figures.mean.interval,
        failure_rate=figures.rate.value,
        failure_interval=figures.rate.interval,
        failure_bound=failure_rate(audit.plain).interval[1],
        steps=runner.steps,
        sampling=sampling,
        failure_sampling="splitting" if split else sampling,
        sampler="splitting" if split else mixture,
        failure_rule=simulator.rule.description,
        stopped=audit.stopped,
        notes=_notes(audit, figures),
        backend=backend.name,
        backend_reason=backend.reason,
        metrics=whole.metrics,
        worst=records(worst),
        failures=records((split or whole).worst_failures),
        drivers=_tail_drivers(sizes, figures),
        failure_drivers=drivers,
        explanation=explain(drivers, draws, band),
        sample=Sample(
            rows.returns,
            np.rint(weights) if np.allclose(weights, 1, rtol=1e-12) else weights,
            rows.failed,
            rows.seeds,
            figures.scenarios,
        ),
    )


def _replay(
    audit: Audit, worst: Kept, failures: Kept | None
) -> tuple[Band | None, tuple[str, ...]]:
    """Run the worst episode again, alone, and then some failures, to see where they go."""
    runner, band = audit.runner, None
    simulator, unrepeated = runner.simulator, audit.repeat(worst)
    width = codec.width(simulator.env.observation_space)
    count = int(min(audit.shown, runner.speed * runner.seconds / 20))
    if failures and count and count * runner.longest * width <= TRACED_VALUES:
        rows = np.argsort(failures.keys)[:count]  # by priority, which is by weight
        again = runner.bound.run(simulator, failures.tapes[rows], watch=1)
        runner.count(again)
        unrepeated = unrepeated or diagnostics.unrepeated(failures.episodes.returns[rows], again)
        band = find_band(audit.search.pilot.episodes, again, width)
    return band, unrepeated


def _warnings(audit: Audit, figures: Estimates) -> tuple[str, ...]:
    simulator, (whole, split), rate = audit.runner.simulator, audit.tallies, figures.rate
    found = (
        audit.warnings + simulator.warnings + diagnostics.thin_tail(figures.cvar, audit.wishes.rho)
    )
    found += diagnostics.few_failures(rate, blind_spot(split or whole))
    others = [(x.hits, x.effort) for x in (audit.plain, whole) if x is not (split or whole)]
    for hits, effort in others + audit.search.trials():
        if contradiction := diagnostics.contradicted(rate, hits, effort):
            found += contradiction
            break
    if not whole.plain and simulator.rule.can_fail:
        found += diagnostics.loose_bound(rate, audit.runner.calls)
    precision = audit.wishes.precision
    if precision and (width := relative_width(rate)) > precision:
        reached = f"only within {width:.0%}" if rate.value else "only from above"
        found += (
            f"the failure rate is known {reached}, short of precision={precision:g}; allow more "
            + ("seconds" if audit.stopped == "seconds" else "episodes"),
        )
    found += diagnostics.divergence((split or whole).diverged)
    return found + diagnostics.misjudged(simulator.rule, audit.plain.sorted()[0])


def _notes(audit: Audit, figures: Estimates) -> tuple[str, ...]:
    runner, search = audit.runner, audit.search
    notes = [*runner.simulator.notes, *search.notes]
    if audit.stopped in ("seconds", "interrupt"):
        why = "at the time limit" if audit.stopped == "seconds" else "by Ctrl-C"
        notes.append(f"stopped {why}, after {runner.calls:,} of {runner.episodes:,} episodes")
    if search.rounds and audit.plan and audit.plan.mixture.plain and not audit.plan.splitting:
        notes.append("no sampler promised to do better, so sampling was plain")
    if not figures.rate.value and runner.simulator.rule.can_fail:
        scales = [each.scale for each in search.rounds if each.failures]
        louder = f"; the search met some at {min(scales):.2g} times the noise" if scales else ""
        notes.append(f"no failure was counted, so only the rate's upper bound tells{louder}")
    return tuple(notes)


def _tail_drivers(sizes: dict[str, int], figures: Estimates) -> tuple[Driver, ...]:
    """Of the episodes below the value at risk; if there are none, of those at it."""
    rows = figures.rows.take(slice(len(figures.scenarios)))
    inside = rows.returns < figures.value_at_risk
    inside = inside if inside.any() else rows.returns == figures.value_at_risk
    return find_drivers(sizes, figures.scenarios[inside], rows.weights[inside])
