"""One step of many episodes: dose, simulate, read the sensor, reward and observe."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rsrl.backends.batch import Step
from rsrl.backends.plants import stepping
from rsrl.core.checks import Array
from rsrl.envs.glucose.model import LANES, simulate
from rsrl.envs.glucose.observation import CGM_MAX, CGM_MIN
from rsrl.envs.glucose.patients import Physiology
from rsrl.envs.glucose.pump import INCREMENTS, PUMP, display, update
from rsrl.envs.glucose.rewards import reward
from rsrl.envs.glucose.units import FATAL_HIGH, FATAL_LOW, STEP_MINUTES, VERY_LOW
from rsrl.envs.jit import Record, cached, inline

_cached = partial(cached, uses=["backends/step.py", "envs/glucose/*.py"])

MEAL = np.dtype([("minute", np.int64), ("grams", float), ("announced", float)], align=True)
EPISODE = np.dtype(
    [
        ("pump", PUMP),
        ("sample", float),  # the sensor's latest, which it holds until the next
        ("cgm", float),  # the mean of the held samples over the last step
        ("meals_served", np.int64),
        ("steps", np.int64),
        ("ended", bool),
    ],
    align=True,
)


class Run(NamedTuple):
    """The state of a batch. Episode ``i`` is lane ``i % LANES`` of ``bodies[i // LANES]``."""

    bodies: Array
    episodes: Array
    meals: Array  # (n, meals), in order of time
    sensor_error: Array  # (steps + 1, n)
    bg: Array  # (steps, n)
    insulin: Array  # (steps, n)
    basal: float
    max_insulin: float
    reward: int
    worst_reward: float


@inline
def _sample(glucose: float, error: float) -> float:
    return min(max(glucose + error, CGM_MIN), CGM_MAX)


@inline
def _serve(meals: Array, i: int, episode: Record, body: Record) -> None:
    """Serve and announce the meals that start in the coming step."""
    now = STEP_MINUTES * episode.steps
    episode.pump.announced = 0.0
    while episode.meals_served < meals.shape[1]:
        meal = meals[i, episode.meals_served]
        if meal.minute >= now + STEP_MINUTES:
            break
        body.served[meal.minute - now, i % LANES] += meal.grams
        episode.pump.announced += meal.announced
        episode.meals_served += 1


@_cached
def start(run: Run, observations: Array) -> None:
    """Take the first reading, which also stands in for the readings before the start."""
    for i in range(len(run.episodes)):
        episode, body = run.episodes[i], run.bodies[i // LANES]
        episode.sample = _sample(body.last[i % LANES], run.sensor_error[0, i])
        for k in range(len(episode.pump.cgm)):
            episode.pump.cgm[k] = episode.sample
        episode.pump.average = episode.sample
        episode.pump.delivered = run.basal
        _serve(run.meals, i, episode, body)
        display(episode.pump, observations, i)


@partial(_cached, _nrt=False)
def dose(run: Run, ids: Array, rates: Array) -> int:
    """Set the pumps. Return the first row with an unusable id or rate, or -1 if there is none."""
    for row in range(len(ids)):
        i, least = ids[row], ids[row - 1] + 1 if row else 0
        if not least <= i < len(run.episodes) or run.episodes[i].ended:
            return row
        if not 0 <= rates[row] < np.inf:
            return row
        rate = np.rint(min(rates[row], run.max_insulin) * INCREMENTS) / INCREMENTS
        run.bodies[i // LANES].insulin[i % LANES] = rate
    return -1


@partial(_cached, _nrt=False)
def record(run: Run, ids: Array, first: int, last: int, out: Step) -> None:
    """Close the step for a range of rows, whose glucose and CGM reading are known."""
    for row in range(first, last):
        i = ids[row]
        episode, body = run.episodes[i], run.bodies[i // LANES]
        t, bg, insulin = episode.steps, body.mean[i % LANES], body.insulin[i % LANES]
        cgm = _sample(episode.cgm, 0.0)  # a mean of five can round to outside the range
        run.bg[t, i], run.insulin[t, i] = bg, insulin
        dead = bg < FATAL_LOW or bg > FATAL_HIGH
        if dead:
            out.rewards[row] = (len(run.bg) - t) * run.worst_reward
            for later in range(t + 1, len(run.bg)):
                run.bg[later, i], run.insulin[later, i] = bg, 0.0
        else:
            out.rewards[row] = reward(run.reward, bg, cgm, episode.pump.cgm[0], insulin)
        episode.steps += 1
        episode.ended = dead or episode.steps == len(run.bg)
        out.terminated[row], out.truncated[row] = dead, episode.ended and not dead
        out.failed[row] = dead or bg < VERY_LOW
        update(episode.pump, cgm, insulin, run.basal)
        _serve(run.meals, i, episode, body)
        display(episode.pump, out.observations, row)


@partial(_cached, nogil=True, _nrt=False)
def advance(p: Physiology, run: Run, ids: Array, begin: int, end: int, out: Step) -> None:
    """Step the episodes in ``ids`` that belong to blocks ``begin`` to ``end``."""
    last = np.searchsorted(ids, begin * LANES)
    for block in range(begin, end):
        first, last = last, np.searchsorted(ids, (block + 1) * LANES)
        if first == last:
            continue
        body = run.bodies[block]
        simulate(p, body)
        for row in range(first, last):
            i = ids[row]
            episode = run.episodes[i]
            # The new sample comes in the step's last minute.
            sample = _sample(body.last[i % LANES], run.sensor_error[episode.steps + 1, i])
            episode.cgm = episode.sample + (sample - episode.sample) / STEP_MINUTES
            episode.sample = sample
        record(run, ids, first, last, out)


class Patients(NamedTuple):
    """The state of a plant."""

    physiology: Physiology
    run: Run


@stepping(Patients)
def _step(state: Patients, ids: Array, actions: Array, out: Step) -> None:
    if dose(state.run, ids, actions.ravel()) >= 0:
        raise ValueError("the controller's insulin rate is not a number")
    advance(state.physiology, state.run, ids, ids[0] // LANES, ids[-1] // LANES + 1, out)
