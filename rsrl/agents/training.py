"""One iteration of the agent's training."""

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.progress import Iteration
from rsrl.core.checks import Array, InputError
from rsrl.episodes.rollout import Episodes, Rules, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import Splitter, side_by_side
from rsrl.optimize.descent import Trial
from rsrl.policies.base import BatchPolicy
from rsrl.risk.sample import weighted_tail

WATCHED_EPISODES = 4  # before each iteration that splits, to learn what normal running is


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
        sound = episodes.take(~episodes.diverged)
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
    seeds = np.tile(descent.rng.integers(SEEDS, size=len(trial.weights) // 2), 2)
    centre = policy.moments.mean if policy.moments else None
    rules = Rules(settings.episode_steps, settings.discount, False, centre)
    splitter = None
    if settings.splitting and progress.steps and progress.rho(settings) < 1:
        rules = rules._replace(splitter=(splitter := Splitter(descent.rng)))
        parameters = np.tile(descent.spsa.x, (WATCHED_EPISODES, 1))
        z = descent.rng.standard_normal((WATCHED_EPISODES, simulator.dim))
        simulator.run(acting, parameters, z, descent.rng.integers(SEEDS, size=len(z)), rules)
        splitter.fit()
    episodes = simulator.run(acting, trial.parameters, trial.scenarios, seeds, rules)
    while not len(episodes.roots):  # thinning can empty a very small batch
        episodes = simulator.run(acting, trial.parameters, trial.scenarios, seeds, rules)
    if not episodes.steps.any():
        raise InputError("every episode began with NaN or infinity; check the env's reset")
    return episodes, splitter.steps if splitter else int(episodes.steps.sum())


def _objective(state: State, episodes: Episodes, simulator: Simulator) -> Array:
    """The discounted return; in the warm-up without the pay for merely standing."""
    if state.fingerprint or not state.progress.warming_up(state.settings):
        return episodes.discounted
    discount, steps = state.settings.discount, episodes.steps
    paid = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
    return episodes.discounted - simulator.batch.survival_bonus * paid
