"""From a standard normal to a choice."""

import numpy as np

from rsrl.core.checks import Array


def pick(z: Array | float, count: Array | int) -> Array:
    """One of ``count`` equally likely choices for each standard normal, in rising order."""
    from scipy.special import ndtr  # slow to load, and few environments need it

    return np.minimum(ndtr(z) * count, count - 1).astype(np.int64)
