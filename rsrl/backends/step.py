"""What a step of a batch returns, in Python and in compiled code alike."""

from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array


class Step(NamedTuple):
    """One step of the running episodes; every array has a row for each."""

    observations: Array  # flattened; the caller may keep it until the next step
    rewards: Array
    terminated: Array
    truncated: Array
    failed: Array  # true on any step: the episode is a failure, whether or not it ends here
    diverged: Array  # the simulation broke down; this step's numbers mean nothing

    @classmethod
    def blank(cls, count: int, width: int) -> "Step":
        """For compiled code to fill."""
        return cls(np.empty((count, width)), np.empty(count), *np.zeros((4, count), bool))
