"""Reasons not to trust the figures from a policy's episodes."""

import numpy as np

from rsrl.core.checks import Array
from rsrl.episodes.rollout import Episodes

# Effective ones. Fewer get a search of their own, and a warning if it finds no more: a robot has
# many ways to fall, and a search that misses some looks more precise than it is.
ENOUGH_FAILURES = 100
FEWEST_FAILURES = 10  # in a plain sample; fewer get a warning


def few_failures(rate: float, seen: float, weighted: bool) -> tuple[str, ...]:
    """Warn of a rate that rests on too few failures; ``seen`` is their effective number."""
    if not 0 < seen < (ENOUGH_FAILURES if weighted else FEWEST_FAILURES) or rate >= 0.5:
        return ()
    return (
        f"the failure rate rests on about {seen:.0f} failure{'s' * (round(seen) != 1)}, "
        "and may be too low; run more episodes",
    )


def suspicions(done: Episodes, weights: Array) -> tuple[str, ...]:
    found = []
    if done.diverged.any():
        found.append(
            f"the simulation diverged in {done.diverged.sum():,} episodes; each counts as a "
            "failure, with the worst return of its batch"
        )
    if min(done.fatal.sum(), (~done.fatal).sum()) >= 5:
        failed, sound = (
            np.average(done.returns[rows], weights=weights[rows] + 1e-300)
            for rows in (done.fatal, ~done.fatal)
        )
        if failed > sound:
            found.append(
                "the episodes counted as failures return more than the others; if termination "
                "is success here, pass failure='never' or your own test"
            )
    return tuple(found)
