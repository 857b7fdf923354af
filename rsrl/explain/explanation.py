"""The draws that failures share, where their observations go, and both in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import gymnasium as gym
import numpy as np
from scipy.special import ndtr

from rsrl.backends.gymnasium_batch import noise_layers
from rsrl.core.checks import Array
from rsrl.draws.sources import Address, Sources
from rsrl.draws.tape import RESET_DRAWS
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import MOST_FEATURES
from rsrl.explain.drivers import FALSE_ALARM, FEWEST, Driver
from rsrl.risk.sample import effective_size
from rsrl.sampling.config import LIMITS
from rsrl.sampling.scores import departures, unusual_columns
from rsrl.sampling.shifts import noise_before, spans
from rsrl.sampling.space import Space
from rsrl.sampling.tally import Kept

BAND = 0.01, 0.99  # the quantiles of normal running
PATH_STEPS = 200
LAGS = 128  # steps before a failure in which its noise is looked at
NAMED = 3  # of each kind of finding, in the sentences
ONE_SIDED = 0.5  # the mean's share in the squared distance, from which a draw has a side


@dataclass(frozen=True)
class SharedDraw:
    """A draw that is unusual in the failures, as the standard normal behind it.

    Attributes:
        name: such as ``"normal() in Car.step (car.py:12)"`` or ``"the noise on action 0"``.
        before: how many steps before the failure, from and to; 0 is the failing step. None for a
            draw at the reset.
        shift: its mean there. Low values of a law have a negative one.
        distance: from its usual law, in standard deviations, over all those steps together. A
            draw that harms in both directions has a distance, and little shift.
    """

    name: str
    before: tuple[int, int] | None
    shift: float
    distance: float


@dataclass(frozen=True, eq=False)
class Band:
    """Flat observations, without ``ObservationNoise``: in normal running, and before failures.

    Attributes:
        low, high: between these lie 98% of each value in episodes that do not fail.
        paths: (failures, steps, values), up to the failing step; NaN before an episode began.
            The failures are drawn by their weights.
    """

    low: Array
    high: Array
    paths: Array


@dataclass(frozen=True)
class Explanation:
    """Why it fails. It is empty where failures are too few, or nothing was steered.

    Attributes:
        sentences: the findings in words, the scenario's first.
        draws: those that the environment does not declare, strongest first.
        band: how the observations leave their normal range.
    """

    sentences: tuple[str, ...] = ()
    draws: tuple[SharedDraw, ...] = ()
    band: Band | None = field(default=None, compare=False)


def explain(
    drivers: Sequence[Driver], draws: Sequence[SharedDraw], band: Band | None
) -> Explanation:
    declared = [x for x in drivers if x.name != RESET_DRAWS][:NAMED]
    sentences = [*map(_of_driver, declared), *map(_of_draw, draws[:NAMED])]
    return Explanation((*sentences, *(_of_band(band) if band else ())), tuple(draws), band)


def shared_draws(failures: Kept, space: Space, env: gym.Env) -> list[SharedDraw]:
    """The reset's draws and the steps' that differ in the failures by more than noise."""
    tapes, done, weights, _ = failures
    if effective_size(weights) < FEWEST or not space.taped:
        return []
    sources, last = space.sources, done.failed_at
    z = tapes.scenarios[:, sources.declared :]
    found = [
        _shared(_name(sources, sources.reset, j), None, z[:, j], 1.0, weights)
        for j in unusual_columns(z, weights, FALSE_ALARM)
    ]
    lags = min(LAGS, space.rows, LIMITS.values // (len(last) * space.width + 1) + 1)
    edges = np.append(np.unique(spans(lags), return_index=True)[1], lags).tolist()
    noise = noise_before(space, tapes, last, last, lags)[:, ::-1]
    for j, name in enumerate(_column_names(env, sources)[: space.width]):
        sums = [_span(noise[:, :, j], last, *pair)[0] for pair in pairwise(edges)]
        if len(unusual := unusual_columns(np.column_stack(sums), weights, FALSE_ALARM)):
            first = edges[unusual.min()]
            end = max(min(edges[unusual.max() + 1], int(last.max())), first + 1)
            values, roots = _span(noise[:, :, j], last, first, end)
            found.append(_shared(name, (first, end - 1), values, roots, weights))
    return sorted(found, key=lambda draw: -draw.distance)


def find_band(normal: Episodes, failed: Episodes, width: int) -> Band | None:
    """From traced plain episodes, and failures that were traced at every step."""
    sound = ~normal.failed[normal.trace.roots]
    states = normal.trace.states[sound if sound.any() else normal.trace.steps == 0, :width]
    if width > MOST_FEATURES or not failed.failed_at.any():  # an image is not traced as it is
        return None
    paths = np.full((len(failed), min(failed.failed_at.max() + 1, PATH_STEPS), width), np.nan)
    roots, steps, seen = failed.trace
    before = failed.failed_at[roots] - steps
    rows = (before >= 0) & (before < paths.shape[1])
    paths[roots[rows], -1 - before[rows]] = seen[rows, :width]
    low, high = np.quantile(states, BAND, axis=0)
    return Band(low, high, paths[failed.failed_at > 0])


def _span(noise: Array, steps: Array, first: int, end: int) -> tuple[Array, Array]:
    """The sums over these lags as standard normals, and the roots of how many draws each has."""
    roots = np.sqrt(np.clip(steps - first, 1, end - first))
    return noise[:, first:end].sum(axis=1) / roots, roots


def _shared(
    name: str, before: tuple[int, int] | None, z: Array, roots: Array | float, weights: Array
) -> SharedDraw:
    shift = float(np.average(z / roots, weights=weights))
    return SharedDraw(name, before, shift, float(departures(z[:, None], weights)[1][0] ** 0.5))


def _column_names(env: gym.Env, sources: Sources) -> list[str]:
    own = [layer.name_draw(i) for layer in noise_layers(env) for i in range(len(layer.sigma))]
    others = [f"draw {j + 1} of the step" for j in range(sources.fixed - len(own))]
    return [*others, *own, *(_name(sources, sources.step, j) for j in range(len(sources.step)))]


def _name(sources: Sources, addresses: Sequence[Address], column: int) -> str:
    """The call that draws it; and which of its values it is, if the call draws several."""
    source, occurrence = addresses[column]
    label = sources.census.labels.get(source, source)
    return f"value {occurrence} of {label}" if Address(source, 1) in addresses else label


def _side(shift: float, distance: float, count: int = 1) -> str:
    """In words that hold for any law."""
    if count * shift**2 < ONE_SIDED * distance**2:
        return "is far from its middle, on either side"
    side, end = ("high", "top") if shift > 0 else ("low", "bottom")
    if (share := ndtr(-abs(shift))) < 0.01:
        return f"is {side}, typically as far as one draw in {float(f'{1 / share:.1g}'):,.0f}"
    return f"is {side}, typically at its {end} {share:.0%}"


def _of_driver(driver: Driver) -> str:
    if len(driver.shift) == 1:
        return f"In the failures, {driver.name} {_side(driver.shift[0], driver.distance)}."
    i = int(np.argmax(np.abs(driver.shift)))
    most = f"; most of all, value {i} {_side(driver.shift[i], 0)}" * (abs(driver.shift[i]) > 0.5)
    return f"In the failures, {driver.name} is {driver.distance:.1f} deviations off{most}."


def _of_draw(draw: SharedDraw) -> str:
    if draw.before is None:
        return f"In the failures, {draw.name} {_side(draw.shift, draw.distance)}."
    first, last = draw.before
    when = f"From {last} to {first} steps before a failure"
    if first in (0, last):
        when = f"In the last {last + 1} steps up to a failure" if last else "At the failing step"
        when = f"{_steps(last).capitalize()} before a failure" if first else when
    return f"{when}, {draw.name} {_side(draw.shift, draw.distance, last - first + 1)}."


def _of_band(band: Band) -> Iterator[str]:
    """The values that are outside at most failures, the earliest to leave first."""
    above, below = band.paths > band.high, band.paths < band.low
    inside = np.concatenate([~(above | below)[:, ::-1], np.ones_like(above[:, :1])], axis=1)
    stays = np.argmax(inside, axis=1)  # the steps outside, without a break, up to the failure
    shares, usual = np.mean(stays > 0, axis=0), np.median(stays, axis=0)
    for j in [j for j in np.argsort(-usual, kind="stable") if shares[j] > 0.5][:NAMED]:
        ups = above[:, -1, j].sum() / (stays[:, j] > 0).sum()
        way = "rises above" if ups > 0.9 else "falls below" if ups < 0.1 else "leaves"
        lead = int(np.median(stays[stays[:, j] > 0, j])) - 1
        when = f"about {_steps(lead)} before" if lead else "at the failing step"
        yield (
            f"Observation {j} {way} its normal band ({band.low[j]:.3g} to {band.high[j]:.3g}) "
            f"{when}, in {(stays[:, j] > 0).sum()} of {len(stays)} failures replayed."
        )


def _steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count} steps"
