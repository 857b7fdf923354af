"""The warm-up of a robot that is paid for staying up: it is to walk, and neither stand nor dive.

With that pay, standing is a local optimum, so the warm-up leaves it out. Then one long lunge is
another, which takes large steps to leave, or a new start.
"""

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.ladder import SMOOTHING
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes
from rsrl.optimize.steps import Adam

STRIDE = 0.5  # of the pay: what a robot that walks earns otherwise, at least
FALLING = 0.9  # the share of its episodes that may end in a fall
GAIN, PATIENCE = 1.15, 100  # an attempt has stalled if it does not gain so much in these iterations
ROOM = 0.5  # of the steps after the annealing, that the warm-up may take over


def objective(state: State, episodes: Episodes, bonus: float) -> Array:
    """The discounted return, in the warm-up without the pay for staying up."""
    if not _warming(state, bonus):
        return episodes.discounted
    discount, steps = state.settings.discount, episodes.steps
    paid = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
    return episodes.discounted - bonus * paid


def watch(state: State, episodes: Episodes, bonus: float) -> None:
    """Prolong the warm-up until the robot walks, and begin again if it has stalled."""
    settings, policy, descent, progress, *_ = state
    if not (_warming(state, bonus) and progress.adapts) or episodes.diverged.all():
        return
    sound, spsa = episodes[~episodes.diverged], descent.spsa
    gait, earned = progress.gait, float(np.mean(sound.returns - bonus * sound.steps))
    gait.earned += SMOOTHING * (earned - gait.earned)
    if gait.earned > GAIN * gait.best:
        gait.best, gait.improved = gait.earned, spsa.iteration
    gait.walks = gait.earned > STRIDE * bonus * progress.length and progress.fatal_rate < FALLING
    if gait.walks:
        return
    gait.began = spsa.iteration
    warmup = settings.warmup * progress.first_plan
    room = int(ROOM * (1 - settings.warmup - settings.anneal) * progress.first_plan)
    in_time = progress.steps <= room + warmup / 2
    if settings.starts > 1:  # each has a fixed share
        room, in_time = 0, True
    if spsa.iteration - gait.improved > PATIENCE and in_time:
        restart(state, policy.domain()[0])
        gait.delay = min(progress.steps, room)
    ahead = progress.steps + 2 * int(episodes.steps.sum()) - int(warmup)
    gait.delay = min(max(gait.delay, ahead), room)


def restart(state: State, parameters: Array) -> None:
    """Go on from these parameters, and forget the way so far."""
    spsa, gait = state.descent.spsa, state.progress.gait
    spsa.x = spsa.average = parameters
    spsa.adam = Adam.start(len(parameters))
    gait.earned, gait.best, gait.improved = 0.0, 0.0, spsa.iteration


def _warming(state: State, bonus: float) -> bool:
    return bool(bonus) and not state.fingerprint and state.progress.warming_up(state.settings)
