"""What an iteration descends: the tail, the tail on the ladder, or the mean under a limit."""

import math

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.ladder import EVEN, RECENT, ROOM, SMOOTHING, TAIL, scale_for
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.stepping import Rules
from rsrl.optimize.descent import Trial
from rsrl.optimize.settings import DescentSettings
from rsrl.policies.base import BatchPolicy

CHECK_EVERY = 8  # iterations on the ladder; a check runs half as many episodes as one of them
LIMIT_CHECK_EVERY = 3  # under a limit, which steers by them; short episodes are checked each time
FEWEST_CHECKED = 200  # episodes for the closing rate; a short training checks more often for them


def ask(state: State, working: DescentSettings) -> Trial:
    """The next runs. On the ladder, their scenarios are still to be scaled."""
    descent, ladder = state.descent, state.progress.ladder
    trial = descent.ask(working)
    if ladder.scale == 1:
        return trial
    focus = 1 - working.mean_weight
    if state.settings.max_failure_rate:
        focus = min(focus, ladder.pressure / EVEN)
    z, weights = ladder.draw(descent.sampler.proposal, len(trial.weights) // 2, focus, descent.rng)
    return Trial(trial.parameters, np.tile(z, (2, 1)), np.tile(weights, 2))


def descend(
    state: State,
    working: DescentSettings,
    trial: Trial,
    episodes: Episodes,
    losses: Array,
    shares: Array,
    apart: bool,
) -> float:
    """Take the step, and return the tail mass that it stood for at the true noise."""
    settings, _, descent, progress, *_ = state
    ladder, limit, rho = progress.ladder, settings.max_failure_rate, progress.rho(settings)
    averaging, aim = progress.averaging(settings), settings.aim ** progress.annealed(settings)
    failed = episodes.failed if limit else episodes.fatal
    if not settings.splitting:
        ladder.meet(failed, trial.weights)
    if limit:
        ladder.compare(losses.ravel())
    if progress.warming_up(settings) or not (limit or ladder.scale > 1):
        descent.tell(trial, losses, working, rho, averaging, shares, apart)
        # One batch's mass is noisy, and it falls by orders of magnitude: smooth its logarithm.
        mass = descent.sampler.mass if rho < 1 else 1.0
        progress.reached = mass * ((progress.reached or mass) / mass) ** (1 - SMOOTHING)
    else:
        losses = losses.ravel()
        if ladder.scale > 1:
            _follow(state, trial, _nearness(episodes) if limit else losses, failed)
            trial = trial._replace(weights=np.ones(len(losses)))
        if limit:
            gently = not progress.limited_at_once(settings)
            ladder.press(aim, int(episodes.steps.sum()) / progress.planned, gently)
            losses = losses + ladder.penalties(failed, aim, gently)
        elif failed.any():  # or a late fall would cost next to nothing
            losses = np.where(failed, np.maximum(losses, losses[failed].mean()), losses)
        descent.tell(trial, losses, working, 1.0, averaging)
        rho = progress.reached = max(aim, ladder.rate) if limit else ladder.reached
    ladder.climb(min(_highest_scale(state, aim), settings.max_noise))
    return rho


def check(state: State, acting: BatchPolicy, simulator: Simulator) -> int:
    """Measure the agent's own failure rate, if that is due. Return the steps that it took."""
    settings, _, descent, progress, *_ = state
    limit, ladder, rng = settings.max_failure_rate, progress.ladder, descent.rng
    every = 1 if progress.short else LIMIT_CHECK_EVERY if limit else CHECK_EVERY
    share = progress.steps / progress.first_plan
    needed = FEWEST_CHECKED if share > 1 - RECENT else 1
    due = ladder.checked < needed or descent.spsa.iteration % every == 0
    if not (due and (limit or ladder.scale > 1)) or progress.warming_up(settings):
        return 0
    proposal = ladder.checking(descent.sampler.proposal)
    z, weights = proposal.draw(settings.directions * settings.scenarios, rng)
    tapes = state.layout.tapes(z, rng.integers(SEEDS, size=len(z)))
    rules = Rules(settings.episode_steps, settings.discount)
    done = ladder.with_collapses(simulator.run(acting, descent.spsa.average, tapes, rules))
    failed = done.failed if limit else done.fatal
    ladder.check(failed, weights, share)
    if ladder.scale == 1:
        descent.sampler.follow(z, weights * (failed if failed.any() else _worst(_nearness(done))))
    return int(done.steps.sum())


def _highest_scale(state: State, aim: float) -> float:
    """Above 1 for long episodes, once failures bound the tail or break the limit."""
    settings, progress, ladder = state.settings, state.progress, state.progress.ladder
    if not ladder.steerable or progress.short or progress.warming_up(settings):
        return 1.0
    if settings.max_failure_rate:
        return min(math.exp(ladder.pressure / EVEN), scale_for(ROOM * aim))
    return scale_for(aim) if ladder.scale > 1 or 2 * progress.fatal_rate > aim else 1.0


def _follow(state: State, trial: Trial, losses: Array, failed: Array) -> None:
    """Show the sampler the scenarios that went worst, of those that it did not choose."""
    own = trial.weights > 0
    hard = (failed[own] | _worst(losses[own])).reshape(2, -1).mean(axis=0)
    state.descent.sampler.follow(trial.scenarios[own][: len(hard)], hard**2)


def _worst(losses: Array) -> Array:
    return losses > np.quantile(losses, 1 - TAIL)


def _nearness(done: Episodes) -> Array:
    """How near each episode came to failing: by its least margin, or else its return."""
    known = np.isfinite(done.margin).all()
    return -(done.margin if known else at_worst(done.discounted, done.diverged))
