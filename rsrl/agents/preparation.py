"""What training learns about the environment before its first iteration."""

import warnings
from dataclasses import replace

import numpy as np

from rsrl.agents import warm_up
from rsrl.agents.checkpoint import State
from rsrl.backends.choice import time_limit
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import InputError
from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.effects import Effects
from rsrl.episodes.layout import Layout
from rsrl.episodes.probes import ELSEWHERE, NOTHING_TO_SPLIT, PROBES, probe, try_copies
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Descent
from rsrl.policies.base import BatchPolicy

PROBED_STEPS = 33  # the most that a probing episode runs


def prepare(state: State, acting: BatchPolicy, simulator: Simulator) -> State:
    """Before the first iteration, learn which of the environment's draws can be steered."""
    settings, descent = state.settings, state.descent
    horizon = min(settings.episode_steps or PROBED_STEPS, PROBED_STEPS)
    bound = BoundPolicy(acting, descent.spsa.x, Rules(horizon, deterministic=False))
    steers = settings.aim < 1 and (settings.importance_sampling or settings.splitting)
    if not state.progress.steps:
        state.progress.lasting = float(simulator.batch.survival_bonus > 0)
        _guess_moments(state, bound, simulator)
        _check_disturbances(state, bound, simulator)
        if settings.starts > 1:
            state.progress.gait.first = warm_up.snapshot(state)
    if steers and not state.progress.steps:
        layout = _layout(state, bound, simulator)
        descent = Descent.start(descent.spsa, layout.size, settings, descent.rng)
        state = state._replace(layout=layout, descent=descent)
    if steers and settings.splitting:
        tapes = state.layout.tapes(np.zeros((PROBES, state.layout.size)), np.arange(PROBES))
        try_copies(bound, simulator, tapes, step=1)
    return state


def _guess_moments(state: State, bound: BoundPolicy, simulator: Simulator) -> None:
    """Size the observations before the first step, since huge units would make huge actions."""
    if moments := state.policy.moments:
        tapes = Tapes.of(np.zeros((PROBES, simulator.dim)), SEEDS + np.arange(PROBES))
        rules = bound.rules._replace(centre=np.zeros(len(moments.mean)))
        done = simulator.run_here(bound.policy, bound.parameters, tapes, rules)
        if steps := (done := done[~done.diverged]).steps.sum():
            sums = done.totals.sum(axis=0), done.squares.sum(axis=0)
            state.policy.moments = moments.guessed(*(each / steps for each in sums))


def _check_disturbances(state: State, bound: BoundPolicy, simulator: Simulator) -> None:
    """Warn of disturbances that change nothing. The policy is perturbed, so that it acts."""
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
    state.progress.steerable = bool(draws or layout.dim)
    limits = [limit for limit in (settings.episode_steps, time_limit(simulator.env)) if limit]
    lengths = [int(steps) for done in episodes for steps in done.steps]
    if lengths and max(lengths) < PROBED_STEPS:  # where lengths differ, a better policy may last
        limits += [max(lengths) * (1 if len(set(lengths)) == 1 else 2)] * (not limits)
    layout = layout.covering(min(limits, default=0), draws)
    batch = simulator.batch
    last = batch.last_draw if isinstance(batch, GymnasiumBatch) and not batch.reserved else 0
    if not layout.steps and 0 < last < max(lengths) / 2:  # the rest of an episode is quiet
        layout = layout.covering(last, draws)
    state.progress.covered = bool(layout.steps or not draws)
    return replace(layout, taped=layout.size > layout.declared)
