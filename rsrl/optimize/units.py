"""The unit in which each parameter is searched, so that unlike scales share one step size."""

import numpy as np

from rsrl.core.checks import Array

LARGE = 10.0  # the default steps take a good share of the budget to go this far
UNLIKE = 100.0  # scales this many times apart cannot share a step size


def guess_units(x0: Array, low: Array, high: Array) -> Array:
    """1, but the range where that is under 1, and for a large start its size, up to a quarter
    of the range.

    A wide range alone says little, since bounds are often mere guards. Units are powers of two,
    so that converting is exact, and keeps a point inside its bounds.
    """
    size = np.minimum(high - low, 1.0)
    size = np.where(np.abs(x0) > LARGE, np.clip((high - low) / 4, size, np.abs(x0)), size)
    return 2.0 ** np.round(np.log2(np.where(size > 0, size, 1.0)))


def scale_warnings(x0: Array, x: Array, width: Array, perturbation: Array) -> tuple[str, ...]:
    """Warn of a parameter whose range or size is out of all proportion to its perturbation."""
    size, reach = np.maximum(np.abs(x0), np.abs(x)), width / perturbation
    ranged = np.isfinite(reach) & (reach > 0)
    extent = np.where(ranged | (x0 == 0), width, np.minimum(size, width))
    small = (extent > 0) & (extent < perturbation / LARGE)
    large = ranged & (reach > UNLIKE * max(reach[ranged].min(initial=np.inf), LARGE))
    for i in np.flatnonzero(small | large):
        what = f"a range of {width[i]:g}" if ranged[i] else f"a size of {size[i]:g}"
        return (
            f"x[{i}] has {what}, and was perturbed by {perturbation[i]:g}, which may not suit its "
            "scale; rescale the parameters to order 1, or give each tight bounds and an x0 of its "
            "own magnitude, and leave out lr and perturbation",
        )
    return ()
