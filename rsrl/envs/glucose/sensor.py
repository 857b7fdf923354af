"""The error of a continuous glucose monitor (CGM), with simglucose's law and constants."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from rsrl.core.checks import Array

STEPS_PER_DRAW = 3  # a draw every 15 minutes
PERSISTENCE = 0.7  # simglucose's autocorrelation, from one knot to the next
XI, LAMBDA, GAMMA, DELTA = -5.47, 15.9574, -0.5444, 1.6898  # of the Johnson SU transform
SPLINE_INTERVALS = 10  # a new cubic spline starts every 150 minutes


def sensor_error(draws: Array) -> Array:
    """The error in mg/dL at every step, from standard normals; time is the first axis of both.

    ``e = 0.7 (e + draw)`` starts at the first draw; ``xi + lambda sinh((e - gamma) / delta)`` is
    the error every 15 minutes, and cubic splines give the steps between.
    """
    e = np.array(draws, dtype=float, order="C")
    for k in range(1, len(e)):
        e[k] = PERSISTENCE * (e[k - 1] + e[k])
    return _interpolation(len(e)) @ (XI + LAMBDA * np.sinh((e - GAMMA) / DELTA))


@lru_cache(maxsize=4)
def _interpolation(knots: int) -> sparse.csr_array:
    """Spline weights, steps by knots. A dense product would round differently by batch size."""
    weights = sparse.lil_array((STEPS_PER_DRAW * (knots - 1) + 1, knots))
    for first in range(0, knots - 1, SPLINE_INTERVALS):
        last = min(first + SPLINE_INTERVALS, knots - 1)
        spline = CubicSpline(np.arange(first, last + 1), np.eye(last + 1 - first))
        steps = np.arange(STEPS_PER_DRAW * first, STEPS_PER_DRAW * last + 1)
        weights[steps[0] : steps[-1] + 1, first : last + 1] = spline(steps / STEPS_PER_DRAW)
    return weights.tocsr()
