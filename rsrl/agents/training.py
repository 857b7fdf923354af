"""The agent's training: what it steers, and one iteration."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from rsrl.agents import aims, gaits, plateaus, routes, starts
from rsrl.agents.checkpoint import State
from rsrl.agents.diagnostics import UNREPEATABLE, repeated
from rsrl.agents.progress import Iteration
from rsrl.backends.choice import time_limit
from rsrl.core.checks import Array, InputError
from rsrl.draws.tape import Tapes
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.noise import ObservationNoise
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.effects import Effects
from rsrl.episodes.layout import Layout
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.probes import ELSEWHERE, NOTHING_TO_SPLIT, PROBES, probe, try_copies
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import LEVELS, Novelty, Splitter, levels, side_by_side
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Descent, Trial
from rsrl.policies import residual
from rsrl.policies.base import BatchPolicy
from rsrl.policies.networks import Linear
from rsrl.risk.sample import weighted_tail

WATCHED_EPISODES = 4  # before each iteration that splits, to learn what normal running is
GROWTH = 8  # times the steps of its roots, the most that such an iteration takes
PROBED_STEPS = 33  # an episode with no time limit that ends before this counts as short
TRACED_STEPS = 32  # of an episode, at which the choices are checked for a plateau
PATIENCE = 3  # iterations in a row whose sides are alike, before the policy retreats


def prepare(state: State, acting: BatchPolicy, simulator: Simulator) -> State:
    """Before the first iteration, learn which of the environment's draws can be steered."""
    settings, descent = state.settings, state.descent
    horizon = min(settings.episode_steps or PROBED_STEPS, PROBED_STEPS)
    bound = BoundPolicy(acting, descent.spsa.x, Rules(horizon, deterministic=False))
    steers = settings.aim < 1 and (settings.importance_sampling or settings.splitting)
    if not state.progress.steps:
        _guess_moments(state, bound, simulator)
        _check_disturbances(state, bound, simulator)
        if settings.starts > 1:
            state.progress.gait.first = starts.snapshot(state)
    if steers and not state.progress.steps:
        layout = _layout(state, bound, simulator)
        descent = Descent.start(descent.spsa, layout.size, settings, descent.rng)
        state = state._replace(layout=layout, descent=descent)
    if steers and settings.splitting:
        tapes = state.layout.tapes(np.zeros((PROBES, state.layout.size)), np.arange(PROBES))
        try_copies(bound, simulator, tapes, step=1)
    return state


def _guess_moments(state: State, bound: BoundPolicy, simulator: Simulator) -> None:
    """Or features in huge units would make huge first actions, and their effects would stay."""
    if moments := state.policy.moments:
        tapes = Tapes.of(np.zeros((PROBES, simulator.dim)), SEEDS + np.arange(PROBES))
        rules = bound.rules._replace(centre=np.zeros(len(moments.mean)))
        done = simulator.run_here(bound.policy, bound.parameters, tapes, rules)
        if steps := (done := done[~done.diverged]).steps.sum():
            sums = done.totals.sum(axis=0), done.squares.sum(axis=0)
            state.policy.moments = moments.guessed(*(each / steps for each in sums))


def _check_disturbances(state: State, bound: BoundPolicy, simulator: Simulator) -> None:
    """Warn of any that change nothing, for a policy like those tried: the first may never act."""
    parameters = state.descent.spsa.ask(state.settings, np.random.default_rng(0))[0, 0]
    rules = bound.rules._replace(horizon=state.settings.episode_steps)
    for text in Effects(BoundPolicy(bound.policy, parameters, rules), simulator).warnings():
        warnings.warn(text, stacklevel=4)


def _layout(state: State, bound: BoundPolicy, simulator: Simulator) -> Layout:
    settings = state.settings
    layout, elsewhere, episodes = probe(bound, simulator)
    draws = simulator.batch.draws
    if settings.splitting:
        if elsewhere or not (draws or bound.policy.stochastic):
            raise InputError(
                f"splitting cannot apply: {ELSEWHERE if elsewhere else NOTHING_TO_SPLIT}"
            )
        return layout
    if elsewhere:
        warnings.warn(ELSEWHERE, stacklevel=4)
        return layout
    state.progress.ladder.steerable = bool(draws or layout.dim)
    limits = [limit for limit in (settings.episode_steps, time_limit(simulator.env)) if limit]
    lengths = [int(steps) for done in episodes for steps in done.steps]
    if lengths and max(lengths) < PROBED_STEPS:  # where lengths differ, a better policy may last
        limits += [max(lengths) * (1 if len(set(lengths)) == 1 else 2)] * (not limits)
    layout = layout.covering(min(limits, default=0), draws)
    return replace(layout, taped=layout.size > layout.declared)


def iterate(state: State, acting: BatchPolicy, simulator: Simulator) -> Iteration:
    """Run the perturbed policies, and step. ``acting`` is the state's policy, on any base."""
    settings, policy, descent, progress, *_ = state
    working = progress.working(settings, descent.spsa.iteration)
    trial = aims.ask(state, working)
    episodes, steps = _run(state, acting, simulator, trial)
    weights = trial.weights[episodes.roots] * episodes.shares
    if settings.fence:
        returns = at_worst(episodes.discounted, episodes.diverged)
        progress.ladder.place_fence(returns, weights, settings.fence)
        episodes = progress.ladder.with_collapses(episodes)

    apart, bonus = progress.short, simulator.batch.survival_bonus
    progress.meet(episodes, weights, descent.spsa.iteration, bonus)
    before = descent.spsa.x
    losses = -at_worst(gaits.objective(state, episodes, bonus), episodes.diverged)
    losses, shares = side_by_side(episodes.roots, len(trial.weights), losses, episodes.shares)
    rho = aims.descend(state, working, trial, episodes, losses, shares, apart)
    steps += aims.check(state, acting, simulator)

    gaits.watch(state, episodes, bonus)
    progress.warmed += progress.warming_up(settings)
    progress.steps += steps
    progress.diverged += int(episodes.diverged.sum())
    progress.compare(losses.reshape(-1, len(trial.weights)))
    _leave_plateaus(state, episodes)
    if policy.moments and not progress.rerouted:  # new moments would change the route
        sound = episodes[~episodes.diverged]
        total, squares = ((sound.shares[:, None] * x).sum(0) for x in (sound.totals, sound.squares))
        count = round(float(sound.shares @ sound.steps))
        policy.moments = policy.moments.merged(
            count, total, squares, _sensor_noise(state, simulator)
        )

    starts.advance(state, acting, simulator)
    if progress.settled(settings) and not progress.searched:
        progress.searched = True
        routes.reroute(state, simulator, episodes, working.mean_weight)

    returns = at_worst(episodes.returns, episodes.diverged)
    return Iteration(
        descent.spsa.iteration,
        progress.steps,
        rho,
        mean=float(np.average(returns, weights=weights)),
        cvar=-weighted_tail(-returns, weights / weights.mean(), rho).cvar,
        failure_rate=float(np.average(episodes.failed, weights=weights)),
        movement=float(np.linalg.norm(descent.spsa.x - before)),
    )


def _leave_plateaus(state: State, episodes: Episodes) -> None:
    settings, policy, descent, progress, *_ = state
    if not (progress.adapts and isinstance(policy, Linear)) or episodes.diverged.all():
        return
    spsa, turning = descent.spsa, progress.turning(settings)
    if not (state.fingerprint or progress.rerouted):  # a residual's action is mostly its base's
        seen = plateaus.visited(episodes, policy.moments.mean, spsa.iteration)
        size = spsa.perturbation(settings)
        spsa.x = plateaus.pulled_back(policy, spsa.x, seen, size, turning and progress.short)
    if turning and progress.varied and progress.idle >= PATIENCE:
        spsa.x = plateaus.retreated(spsa.x, residual.domain(policy, bool(state.fingerprint))[0])


def _sensor_noise(state: State, simulator: Simulator) -> Array | float:
    """The white noise on each feature; the largest, of a sensor that sees only some."""
    assert state.policy.moments
    sigmas = [x.sigma for x in layers(simulator.env) if isinstance(x, ObservationNoise)]
    return sum((x if x.shape == state.policy.moments.mean.shape else x.max() for x in sigmas), 0.0)


def _run(
    state: State, acting: BatchPolicy, simulator: Simulator, trial: Trial
) -> tuple[Episodes, int]:
    """The trial's episodes, and all the steps that they took."""
    settings, policy, descent, progress, *_ = state
    rng, layout = descent.rng, state.layout
    seeds = np.tile(rng.integers(SEEDS, size=len(trial.weights) // 2), 2)
    centre = policy.moments.mean if policy.moments else None
    rules = Rules(settings.episode_steps, settings.discount, False, centre)
    tapes = layout.louder(trial.scenarios, seeds, progress.noise(settings))
    if settings.splitting and progress.steps and progress.rho(settings) < 1:
        z = rng.standard_normal((WATCHED_EPISODES, layout.size))
        own = layout.tapes(z, rng.integers(SEEDS, size=len(z)))
        watched = simulator.run(acting, descent.spsa.x, own, rules._replace(watch=1))
        score = Novelty.fit(states := watched.trace.states)
        visits = np.bincount(levels(score(states, z, 0)), minlength=LEVELS)
        allowance = GROWTH * len(tapes) * watched.steps.max()
        split = Splitter.flattening(score, visits)
        episodes, steps, _ = simulator.split(
            acting, trial.parameters, tapes, rules, split, allowance
        )
        if len(episodes):  # thinning can empty a very small batch
            return episodes, steps + int(watched.steps.sum())
    chooses = policy.layout.choices and not (state.fingerprint or progress.rerouted)
    traces = chooses and (progress.short or progress.idle)  # tracing costs time
    watch = 1 + int(progress.length) // TRACED_STEPS if traces else 0
    episodes = simulator.run(acting, trial.parameters, tapes, rules._replace(watch=watch))
    if not episodes.steps.any():
        raise InputError("every episode began with NaN or infinity; check the env's reset")
    # At iterations 1, 2, 4 and so on: the cost fades, and late surprises are still met.
    if (descent.spsa.iteration + 1).bit_count() == 1 and not progress.unrepeatable:
        rows = episodes.returns.argsort()[[0, -1]]  # a rare draw shows in the extremes
        again = partial(simulator.run, acting, trial.parameters[rows], tapes[rows], rules)
        first = again() if state.fingerprint else episodes[rows]  # a base may round by batch size
        if not repeated(first, again()):
            progress.unrepeatable = True
            warnings.warn(UNREPEATABLE, stacklevel=4)
    return episodes, int(episodes.steps.sum())
