"""A warm-up from several starts. A gait is a local optimum, and some are slow."""

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.gaits import restart
from rsrl.core.checks import Info
from rsrl.episodes.outcomes import at_worst
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import BatchPolicy
from rsrl.policies.moments import Moments

TEST_BATCHES = 4  # an attempt is tested on as many episodes as so many iterations run


def snapshot(state: State) -> Info:
    """What makes an attempt, as JSON data."""
    spsa, moments, gait = state.descent.spsa, state.policy.moments, state.progress.gait
    found: Info = {"x": spsa.x.tolist(), "age": spsa.iteration - gait.began, "walks": gait.walks}
    if moments:
        arrays = moments.mean, moments.variance, moments.floor
        found |= {"count": moments.count, "moments": np.stack(arrays).tolist()}
    return found


def restore(state: State, attempt: Info) -> None:
    spsa, gait = state.descent.spsa, state.progress.gait
    restart(state, np.array(attempt["x"]))
    if "moments" in attempt:
        state.policy.moments = Moments(attempt["count"], *np.array(attempt["moments"]))
    gait.began, gait.walks = spsa.iteration - attempt["age"], attempt["walks"]


def advance(state: State, acting: BatchPolicy, simulator: Simulator) -> None:
    """When an attempt has had its share, test it. Begin the next, or go on from the best."""
    settings, progress, gait = state.settings, state.progress, state.progress.gait
    if settings.starts == 1 or gait.attempts == settings.starts:
        return
    share = settings.warmup * (gait.attempts + 1) / settings.starts
    if progress.steps < share * progress.first_plan:
        return
    score = _test(state, acting, simulator)
    if not gait.kept or score > gait.kept["score"]:
        gait.kept = snapshot(state) | {"score": score}
    gait.attempts += 1
    restore(state, gait.first if progress.warming_up(settings) else gait.kept)
    if not progress.warming_up(settings):
        gait.attempts, gait.first, gait.kept = settings.starts, {}, {}


def _test(state: State, acting: BatchPolicy, simulator: Simulator) -> float:
    """The mean return, at the noise that it was trained at."""
    settings, _, descent, progress, *_ = state
    n, rng = TEST_BATCHES * 2 * settings.directions * settings.scenarios, descent.rng
    z, seeds = rng.standard_normal((n, state.layout.size)), rng.integers(SEEDS, size=n)
    tapes = state.layout.louder(z, seeds, progress.contest_noise(settings))
    rules = Rules(settings.episode_steps, settings.discount)
    done = simulator.run(acting, descent.spsa.x, tapes, rules)
    progress.steps += int(done.steps.sum())
    return float(at_worst(done.discounted, done.diverged).mean())
