"""Which named parts of the scenario are unusual in the bad episodes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from rsrl.core.checks import Array
from rsrl.envs.scenario import split_scenario
from rsrl.risk.sample import effective_size
from rsrl.sampling.scores import departures

FALSE_ALARM = 1e-4  # the chance of naming a part that has no effect
FEWEST = 5  # effective episodes


@dataclass(frozen=True)
class Driver:
    """A part of the scenario that is unusual in the bad episodes.

    Attributes:
        name: as the environment or the wrapper declares it.
        distance: how far it lies there from its usual distribution, in standard deviations.
        share: of the squared distances of all drivers. White noise has none.
        shift: the mean there of each of its values, whose usual mean is 0. A part that harms in
            both directions has a distance, and little shift.
    """

    name: str
    distance: float
    share: float
    shift: tuple[float, ...]


def find_drivers(sizes: Mapping[str, int], z: Array, weights: Array) -> tuple[Driver, ...]:
    """The parts whose weighted values differ from N(0, I) by more than noise, strongest first.

    A value with mean ``m`` and variance ``v >= 1`` adds ``m^2 + v - 1 - log v`` to the squared
    distance, twice its Kullback-Leibler divergence. If the return is linear in the scenario, the
    shares are those of its variance.
    """
    count = effective_size(weights)
    if count < FEWEST:
        return ()
    parts = split_scenario(sizes, np.stack(departures(z, weights)))
    squares = {}
    for name, (_, terms) in parts.items():
        # By chance, each mean adds a chi-square of one degree, and half of the variances do.
        if count * terms.sum() > chdtri(2 * len(terms), FALSE_ALARM):
            squares[name] = float(terms.sum() - 1.5 * len(terms) / count)
    total = sum(squares.values())
    return tuple(
        Driver(name, square**0.5, square / total, tuple(parts[name][0].tolist()))
        for name, square in sorted(squares.items(), key=lambda item: -item[1])
    )
