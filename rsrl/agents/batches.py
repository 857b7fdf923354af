"""Running the episodes of one iteration."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.diagnostics import UNREPEATABLE, repeated
from rsrl.agents.objective import Objective, with_outliers_failed
from rsrl.core.checks import Array, InputError
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.probes import PROBES
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import LEVELS, Novelty, Splitter, levels
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Trial
from rsrl.policies.base import BatchPolicy

GROWTH = 8  # times the steps of its roots, the most that such an iteration takes
TRACED_STEPS = 32  # of an episode, at which the choices are checked for a plateau


class Batch(NamedTuple):
    """A trial's episodes, the importance weight of each, and all the steps that they took."""

    episodes: Episodes
    weights: Array
    steps: int


def run_trial(
    state: State, acting: BatchPolicy, simulator: Simulator, trial: Trial, objective: Objective
) -> Batch:
    """Run the perturbed policies. The two sides of a pair share all their noise."""
    settings, policy, descent, progress, *_ = state
    seeds = np.tile(descent.rng.integers(SEEDS, size=len(trial.weights) // 2), 2)
    centre = policy.moments.mean if policy.moments else None
    rules = Rules(settings.episode_steps, settings.discount, False, centre)
    tapes = state.layout.at_noise(trial.scenarios, seeds, objective.noise_scale)
    splits = settings.splitting and progress.steps and objective.rho < 1
    arguments = state, acting, simulator, trial.parameters, tapes, rules
    episodes, steps = (splits and _split(*arguments)) or _whole(*arguments)
    weights = trial.weights[episodes.roots] * episodes.shares
    return Batch(with_outliers_failed(episodes, weights, settings.fence), weights, steps)


def _whole(
    state: State, acting: BatchPolicy, simulator: Simulator, x: Array, tapes: Tapes, rules: Rules
) -> tuple[Episodes, int]:
    progress = state.progress
    traces = state.policy.layout.choices and not state.fingerprint and progress.idle
    watch = 1 + int(progress.length) // TRACED_STEPS if traces else 0
    episodes = simulator.run(acting, x, tapes, rules._replace(watch=watch))
    if not episodes.steps.any():
        raise InputError("every episode began with NaN or infinity; check the env's reset")
    # At iterations 1, 2, 4 and so on: the cost fades, and late surprises are still met.
    if (state.descent.spsa.iteration + 1).bit_count() == 1 and not progress.unrepeatable:
        rows = episodes.returns.argsort()[[0, -1]]  # a rare draw shows in the extremes
        again = partial(simulator.run, acting, x[rows], tapes[rows], rules)
        first = again() if state.fingerprint else episodes[rows]  # a base may round by batch size
        if not repeated(first, again()):
            progress.unrepeatable = True
            warnings.warn(UNREPEATABLE, stacklevel=6)
    return episodes, int(episodes.steps.sum())


def _split(
    state: State, acting: BatchPolicy, simulator: Simulator, x: Array, tapes: Tapes, rules: Rules
) -> tuple[Episodes, int] | None:
    """Clone the episodes that leave the usual states. None means that roulette ended them all."""
    rng, layout = state.descent.rng, state.layout
    z = rng.standard_normal((PROBES, layout.size))
    own = layout.tapes(z, rng.integers(SEEDS, size=len(z)))
    watched = simulator.run(acting, state.descent.spsa.x, own, rules._replace(watch=1))
    score = Novelty.fit(states := watched.trace.states)
    visits = np.bincount(levels(score(states, z, 0)), minlength=LEVELS)
    allowance = GROWTH * len(tapes) * watched.steps.max()
    splitter = Splitter.flattening(score, visits)
    episodes, steps, _ = simulator.split(acting, x, tapes, rules, splitter, allowance)
    return (episodes, steps + int(watched.steps.sum())) if len(episodes) else None
