"""The warm-up trains on the mean, since a tail of equally bad episodes would give no gradient.

For a robot that is paid for staying up, standing is a local optimum, so the warm-up leaves that pay
out. One long lunge is another, which takes large steps to leave, or a new start. Gaits are local
optima too, so the warm-up can be shared among several starts.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from rsrl.agents.batches import run_trial
from rsrl.agents.checkpoint import State
from rsrl.agents.multiplier import RANGE, SMOOTHING
from rsrl.agents.objective import Objective
from rsrl.agents.progress import Iteration
from rsrl.agents.schedule import scale_for
from rsrl.agents.settings import Settings
from rsrl.agents.training import report, tell
from rsrl.core.checks import Array, Info
from rsrl.episodes.outcomes import Episodes, at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import BatchPolicy
from rsrl.policies.moments import Moments

STRIDE = 0.5  # a robot walks once its other rewards reach this share of its survival bonus,
FALLING = 0.9  # and less than this share of its episodes end in a fall
GAIN, PATIENCE = 1.15, 100  # an attempt has stalled if it does not gain so much in these iterations
ROOM = 0.5  # of the steps after the annealing, that the warm-up may take over
TEST_BATCHES = 4  # a start is tested on as many episodes as so many iterations run


class _Settings(Settings):
    # Each batch sets its own scale, since returns grow by orders of magnitude in a warm-up.
    RESCALING: ClassVar[float] = 1.0


def iterate(state: State, acting: BatchPolicy, simulator: Simulator) -> Iteration:
    """An iteration of the warm-up. ``acting`` is the state's policy, on any base."""
    descent, progress, before = state.descent, state.progress, state.descent.spsa.x
    objective = Objective(noise_scale=_noise_scale(state))
    settings = state.schedule.descent(objective, descent.spsa.iteration, progress.gait.began)
    trial = descent.ask(settings := _Settings(**vars(settings)))
    batch = run_trial(state, acting, simulator, trial, objective)
    bonus = 0.0 if state.fingerprint else simulator.batch.survival_bonus
    unpaid = _without(bonus, batch.episodes, state.settings.discount)
    tell(state, simulator, trial, batch._replace(episodes=unpaid), objective, settings)
    progress.warmed, progress.noise_scale = descent.spsa.iteration, objective.noise_scale
    progress.multiplier.integral = -RANGE  # failing costs return here, so a limit starts softly
    if bonus and not batch.episodes.diverged.all():
        _prolong(state, batch.episodes, bonus)
    if state.settings.starts > 1:
        _next_start(state, acting, simulator)
    return report(state, batch, objective, before)


def snapshot(state: State) -> Info:
    """The present parameters and observation moments, as JSON data."""
    spsa, moments, gait = state.descent.spsa, state.policy.moments, state.progress.gait
    found: Info = {"x": spsa.x.tolist(), "age": spsa.iteration - gait.began, "walks": gait.walks}
    if moments:
        arrays = moments.mean, moments.variance, moments.floor
        found |= {"count": moments.count, "moments": np.stack(arrays).tolist()}
    return found


def _noise_scale(state: State) -> float:
    """Starts compete at the noise that training will reach, so that a fragile gait cannot win."""
    settings = state.settings
    competing = settings.starts > 1 and state.progress.steerable
    return min(scale_for(settings.aim), settings.max_noise) if competing else 1.0


def _without(bonus: float, episodes: Episodes, discount: float) -> Episodes:
    paid = episodes.steps if discount == 1 else (1 - discount**episodes.steps) / (1 - discount)
    return replace(episodes, discounted=episodes.discounted - bonus * paid)


def _prolong(state: State, episodes: Episodes, bonus: float) -> None:
    """Prolong the warm-up until the robot walks, and begin again if it has stalled."""
    settings, policy, descent, progress, *_ = state
    sound, iteration = episodes[~episodes.diverged], descent.spsa.iteration
    gait, earned = progress.gait, float(np.mean(sound.returns - bonus * sound.steps))
    gait.earned += SMOOTHING * (earned - gait.earned)
    if gait.earned > GAIN * gait.best:
        gait.best, gait.improved = gait.earned, iteration
    gait.walks = gait.earned > STRIDE * bonus * progress.length and progress.fatal_rate < FALLING
    if gait.walks:
        return
    gait.began = iteration
    warmup = settings.warmup * progress.first_plan
    room = int(ROOM * (1 - settings.warmup - settings.anneal) * progress.first_plan)
    in_time = progress.steps <= room + warmup / 2
    if settings.starts > 1:  # each has a fixed share
        room, in_time = 0, True
    if iteration - gait.improved > PATIENCE and in_time:
        _restart(state, policy.domain()[0])
        gait.delay = min(progress.steps, room)
    ahead = progress.steps + int(episodes.steps.sum()) - int(warmup)
    gait.delay = min(max(gait.delay, ahead), room)


def _next_start(state: State, acting: BatchPolicy, simulator: Simulator) -> None:
    """When a start has had its share, test it. Begin the next, or go on from the best."""
    settings, progress, gait = state.settings, state.progress, state.progress.gait
    share = settings.warmup * (gait.attempts + 1) / settings.starts
    if progress.steps < share * progress.first_plan and state.schedule.warming_up:
        return
    score = _test(state, acting, simulator)
    if not gait.kept or score > gait.kept["score"]:
        gait.kept = snapshot(state) | {"score": score}
    gait.attempts += 1
    start = gait.first if state.schedule.warming_up else gait.kept
    _restart(state, np.array(start["x"]))
    if "moments" in start:
        state.policy.moments = Moments(start["count"], *np.array(start["moments"]))
    gait.began, gait.walks = state.descent.spsa.iteration - start["age"], start["walks"]
    if not state.schedule.warming_up:
        gait.attempts, gait.first, gait.kept = settings.starts, {}, {}


def _restart(state: State, parameters: Array) -> None:
    spsa, gait = state.descent.spsa, state.progress.gait
    spsa.restart(parameters)
    gait.earned, gait.best, gait.improved = 0.0, 0.0, spsa.iteration


def _test(state: State, acting: BatchPolicy, simulator: Simulator) -> float:
    """A start's mean return, at the noise that it was trained at."""
    settings, _, descent, progress, *_ = state
    n, rng = TEST_BATCHES * 2 * settings.directions * settings.scenarios, descent.rng
    z, seeds = rng.standard_normal((n, state.layout.size)), rng.integers(SEEDS, size=n)
    tapes = state.layout.at_noise(z, seeds, progress.noise_scale)
    rules = Rules(settings.episode_steps, settings.discount)
    done = simulator.run(acting, descent.spsa.x, tapes, rules)
    progress.steps += int(done.steps.sum())
    return float(at_worst(done.discounted, done.diverged).mean())
