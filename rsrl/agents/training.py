"""The agent's training: what it steers, and one iteration."""

import warnings
from dataclasses import replace

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.progress import Iteration
from rsrl.core.checks import Array, InputError
from rsrl.envs.backends.choice import time_limit
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.layout import Layout
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.probes import ELSEWHERE, NOTHING_TO_SPLIT, PROBES, probe, try_copies
from rsrl.episodes.rollout import Rules
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import LEVELS, Novelty, Splitter, levels, side_by_side
from rsrl.optimize.descent import Descent, Trial
from rsrl.policies.base import BatchPolicy
from rsrl.risk.sample import weighted_tail

WATCHED_EPISODES = 4  # before each iteration that splits, to learn what normal running is
GROWTH = 8  # times the steps of its roots, the most that such an iteration takes
PROBED_STEPS = 33  # an episode with no time limit that ends before this counts as short


def prepare(state: State, acting: BatchPolicy, simulator: Simulator) -> State:
    """Before the first iteration, learn which of the environment's draws can be steered."""
    settings, descent = state.settings, state.descent
    horizon = min(settings.episode_steps or PROBED_STEPS, PROBED_STEPS)
    bound = BoundPolicy(acting, descent.spsa.x, Rules(horizon, deterministic=False))
    steers = settings.rho < 1 and (settings.importance_sampling or settings.splitting)
    if steers and not state.progress.steps:
        layout = _layout(state, bound, simulator)
        descent = Descent.start(descent.spsa, layout.size, settings, descent.rng)
        state = state._replace(layout=layout, descent=descent)
    if steers and settings.splitting:
        tapes = state.layout.tapes(np.zeros((PROBES, state.layout.size)), np.arange(PROBES))
        try_copies(bound, simulator, tapes, step=1)
    return state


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
    limits = [limit for limit in (settings.episode_steps, time_limit(simulator.env)) if limit]
    lengths = [int(steps) for done in episodes for steps in done.steps]
    if lengths and max(lengths) < PROBED_STEPS:  # where lengths differ, a better policy may last
        limits += [max(lengths) * (1 if len(set(lengths)) == 1 else 2)] * (not limits)
    layout = layout.covering(min(limits, default=0), draws)
    return replace(layout, taped=layout.size > layout.declared)


def iterate(state: State, acting: BatchPolicy, simulator: Simulator) -> Iteration:
    """Run the perturbed policies, and step. ``acting`` is the state's policy, on any base."""
    settings, policy, descent, progress, *_ = state
    trial = descent.ask(settings)
    episodes, steps = _run(state, acting, simulator, trial)
    weights = trial.weights[episodes.roots] * episodes.shares

    share = max(0.1, 1 / (descent.spsa.iteration + 1))
    fatal = float(np.average(episodes.fatal, weights=weights))
    progress.fatal_rate += share * (fatal - progress.fatal_rate)
    rho, before = progress.rho(settings), descent.spsa.x
    losses = -at_worst(_objective(state, episodes, simulator), episodes.diverged)
    losses, shares = side_by_side(episodes.roots, len(trial.weights), losses, episodes.shares)
    descent.tell(trial, losses, settings, rho, progress.averaging(settings), shares)

    progress.steps += steps
    progress.diverged += int(episodes.diverged.sum())
    if policy.moments:
        sound = episodes[~episodes.diverged]
        sums = ((sound.shares[:, None] * x).sum(axis=0) for x in (sound.totals, sound.squares))
        count = round(float(sound.shares @ sound.steps))
        policy.moments = policy.moments.merged(count, *sums)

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


def _run(
    state: State, acting: BatchPolicy, simulator: Simulator, trial: Trial
) -> tuple[Episodes, int]:
    """The trial's episodes, and all the steps that they took."""
    settings, policy, descent, progress, *_ = state
    rng, layout = descent.rng, state.layout
    seeds = np.tile(rng.integers(SEEDS, size=len(trial.weights) // 2), 2)
    centre = policy.moments.mean if policy.moments else None
    rules = Rules(settings.episode_steps, settings.discount, False, centre)
    tapes = layout.tapes(trial.scenarios, seeds)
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
    episodes = simulator.run(acting, trial.parameters, tapes, rules)
    if not episodes.steps.any():
        raise InputError("every episode began with NaN or infinity; check the env's reset")
    return episodes, int(episodes.steps.sum())


def _objective(state: State, episodes: Episodes, simulator: Simulator) -> Array:
    """The discounted return; in the warm-up without the pay for merely standing."""
    if state.fingerprint or not state.progress.warming_up(state.settings):
        return episodes.discounted
    discount, steps = state.settings.discount, episodes.steps
    paid = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
    return episodes.discounted - simulator.batch.survival_bonus * paid
