"""The standard normals that are unusual in the failures of an audit that searched."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.sources import Address, Sources
from rsrl.envs.wrappers.noise import noise_layers
from rsrl.explain.drivers import FALSE_ALARM, FEWEST
from rsrl.risk.sample import effective_size
from rsrl.sampling.config import LIMITS
from rsrl.sampling.scores import departures, unusual_columns
from rsrl.sampling.shifts import noise_before, spans
from rsrl.sampling.space import Space
from rsrl.sampling.tally import Kept

LAGS = 128  # steps before a failure in which its noise is looked at


@dataclass(frozen=True)
class SharedDraw:
    """A draw that is unusual in the failures, as the standard normal behind it.

    Attributes:
        name: such as ``"normal() in Car.step (car.py:12)"`` or ``"the noise on action 0"``.
        before: how many steps before the failure, from and to; 0 is the failing step. None for a
            draw at the reset.
        shift: its mean there. Low values of a distribution have a negative one.
        distance: from its usual values, in standard deviations, over all those steps together. A
            draw that harms in both directions has a distance, and little shift.
    """

    name: str
    before: tuple[int, int] | None
    shift: float
    distance: float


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
