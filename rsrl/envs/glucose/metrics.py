"""Clinical figures of glucose traces."""

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.glucose.units import FATAL_HIGH, FATAL_LOW, HIGH, LOW, VERY_HIGH, VERY_LOW


def risk_index(bg: Array | float) -> Array:
    """Kovatchev's risk of a glucose value or array in mg/dL: 0 at 112.5, 100 at 20 and at 600.

    >>> [round(risk_index(bg)) for bg in (20, 112.5, 600)]
    [100, 0, 100]
    """
    return 10 * (1.509 * (np.log(bg) ** 1.084 - 5.381)) ** 2


def summarize(bg: Array) -> dict[str, Array]:
    """The figures of each row of ``bg``, in which a fatal value is held to the end.

    So a dead patient's remaining time is out of range on the side of death. Only ``cv`` leaves
    that time out. NaN marks steps that were never run, and counts for nothing.
    """
    ran = ~np.isnan(bg)
    fatal = (bg < FATAL_LOW) | (bg > FATAL_HIGH)
    lived = ran.copy()
    lived[:, 1:] &= ~fatal[:, :-1]
    times = {
        "time_in_range": (bg >= LOW) & (bg <= HIGH),
        "time_below_70": bg < LOW,
        "time_below_54": bg < VERY_LOW,
        "time_above_180": bg > HIGH,
        "time_above_250": bg > VERY_HIGH,
    }
    steps = ran.sum(axis=1)
    values = np.ascontiguousarray(np.where(lived, bg, 0))  # rows then sum alike in any batch
    count, mean = lived.sum(axis=1), values.sum(axis=1) / lived.sum(axis=1)
    variance = np.square(values, out=values).sum(axis=1) / count - mean**2
    return {
        **{name: inside.sum(axis=1) / steps for name, inside in times.items()},
        "cv": np.sqrt(np.maximum(variance, 0)) / mean,
        "died": fatal.any(axis=1).astype(float),
    }


def margin(bg: Array) -> Array:
    """Each row's lowest value less 54, with a death above 600 counted as a fall to 10."""
    lowest = np.where(
        np.fmax.reduce(bg, axis=1) > FATAL_HIGH, FATAL_LOW, np.fmin.reduce(bg, axis=1)
    )
    return lowest - VERY_LOW
