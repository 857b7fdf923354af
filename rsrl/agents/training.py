"""One iteration of CVaR-SPSA: schedule, ask, sample, score, tell, adapt."""

from functools import partial

import numpy as np

from rsrl.agents import plateaus
from rsrl.agents.batches import Batch, run_trial
from rsrl.agents.checkpoint import State
from rsrl.agents.objective import Objective, with_outliers_failed
from rsrl.agents.progress import Iteration
from rsrl.agents.schedule import RESOLVED_TAIL
from rsrl.agents.settings import Settings
from rsrl.core.checks import Array
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.noise import ObservationNoise
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import side_by_side
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Trial
from rsrl.policies.base import BatchPolicy
from rsrl.risk.sample import weighted_tail

CHECK_EVERY = 2  # iterations under a limit; a check runs half as many episodes as one of them


def iterate(state: State, acting: BatchPolicy, simulator: Simulator) -> Iteration:
    """An iteration after the warm-up. ``acting`` is the state's policy, on any base."""
    descent, progress, schedule = state.descent, state.progress, state.schedule
    objective, before = schedule.objective(), descent.spsa.x
    # The tail's optimum may be far from the mean's, so the step size decays afresh.
    settings = schedule.descent(objective, descent.spsa.iteration, progress.warmed)
    trial = descent.ask(settings, objective.unshifted)
    batch = run_trial(state, acting, simulator, trial, objective)
    tell(state, simulator, trial, batch, objective, settings)
    if state.settings.max_failure_rate:
        _steer_multiplier(state, acting, simulator, batch)
    progress.noise_scale = schedule.next_noise_scale()
    return report(state, batch, objective, before)


def tell(
    state: State,
    simulator: Simulator,
    trial: Trial,
    batch: Batch,
    objective: Objective,
    settings: Settings,
) -> None:
    """Score a batch, let the optimiser and its sampler step, and update the running figures."""
    descent, progress, (episodes, weights, steps) = state.descent, state.progress, batch
    averaging, runs = state.schedule.averaging, len(trial.weights)
    losses, shares = side_by_side(episodes.roots, runs, objective.losses(episodes), episodes.shares)
    progress.meet(episodes, weights, runs, descent.spsa.iteration, simulator.batch.survival_bonus)
    progress.steps += steps
    progress.compare(losses.reshape(-1, runs))
    project = partial(plateaus.projected, state, episodes)
    descent.tell(
        trial, losses, settings, objective.rho, averaging, shares, paired=True, project=project
    )
    progress.resolve(descent.sampler.mass if objective.rho < 1 else 1.0)
    _merge_moments(state, simulator, episodes)


def report(state: State, batch: Batch, objective: Objective, before: Array) -> Iteration:
    """The figures of an iteration that began at the parameters ``before``."""
    (episodes, weights, _), spsa = batch, state.descent.spsa
    returns, rho = at_worst(episodes.returns, episodes.diverged), objective.rho
    return Iteration(
        spsa.iteration,
        state.progress.steps,
        rho,
        mean=float(np.average(returns, weights=weights)),
        cvar=-weighted_tail(-returns, weights / weights.mean(), rho).cvar,
        failure_rate=float(np.average(episodes.failed, weights=weights)),
        movement=float(np.linalg.norm(spsa.x - before)),
    )


def _steer_multiplier(
    state: State, acting: BatchPolicy, simulator: Simulator, batch: Batch
) -> None:
    """Check the agent's own failure rate, if that is due, and move the multiplier by it."""
    progress, episodes, steps = state.progress, batch.episodes, batch.steps
    multiplier = progress.multiplier
    multiplier.measure_gap(at_worst(episodes.discounted, episodes.diverged), episodes.failed)
    if not multiplier.checks or state.descent.spsa.iteration % CHECK_EVERY == 0:
        steps += _check(state, acting, simulator)
    multiplier.steer(state.schedule.aim, steps / progress.planned)


def _check(state: State, acting: BatchPolicy, simulator: Simulator) -> int:
    """Run the unperturbed agent at the true noise, and lead the sampler to where it fails."""
    settings, _, descent, progress, *_ = state
    z, weights = descent.sampler.proposal.draw(
        settings.directions * settings.scenarios, descent.rng
    )
    tapes = state.layout.tapes(z, descent.rng.integers(SEEDS, size=len(z)))
    rules = Rules(settings.episode_steps, settings.discount)
    done = simulator.run(acting, descent.spsa.average, tapes, rules)
    failed = with_outliers_failed(done, weights, settings.fence).failed
    progress.multiplier.record(failed, weights, progress.steps / progress.first_plan)
    descent.sampler.follow(z, weights * (failed if failed.any() else _near_misses(done)))
    progress.steps += (steps := int(done.steps.sum()))
    return steps


def _near_misses(done: Episodes) -> Array:
    """The episodes that came nearest to failing: by their least margin, or else their return."""
    known = np.isfinite(done.margin).all()
    safety = done.margin if known else at_worst(done.discounted, done.diverged)
    return safety < np.quantile(safety, RESOLVED_TAIL)


def _merge_moments(state: State, simulator: Simulator, episodes: Episodes) -> None:
    """Take a batch's observations into the moments that the policy normalises by."""
    if not (moments := state.policy.moments):
        return
    sound = episodes[~episodes.diverged]
    total, squares = ((sound.shares[:, None] * x).sum(0) for x in (sound.totals, sound.squares))
    # The white noise on each feature; the largest, of a sensor that sees only some.
    sigmas = [x.sigma for x in layers(simulator.env) if isinstance(x, ObservationNoise)]
    noise = sum((x if x.shape == moments.mean.shape else x.max() for x in sigmas), 0.0)
    count = round(float(sound.shares @ sound.steps))
    state.policy.moments = moments.merged(count, total, squares, noise)
