"""A sequential test of whether a failure rate keeps a limit.

It compares the likelihood of the episodes so far under the limit itself with their mean likelihood
under some lower rates, and under some higher ones (Wald, 1947; Robbins, 1970). By Ville's
inequality, either ratio ever reaches 40 wrongly in at most one test of 40, however long it runs.
"""

from enum import StrEnum

import numpy as np
from scipy.special import logsumexp, xlogy

from rsrl.core.checks import Array

EVIDENCE = 40.0
# The other rates, as multiples of the limit's odds, each with its weight.
LOWER = {0.0: 0.6, 0.25: 0.25, 0.5: 0.15}
HIGHER = {2.0: 0.25, 4.0: 0.25, 16.0: 0.25, 256.0: 0.25}


class Verdict(StrEnum):
    TOLERATED = "tolerated"
    BROKEN = "broken"
    UNDECIDED = "undecided"


def decide(failed: Array, limit: float) -> tuple[Verdict, int]:
    """The verdict on these episodes, and how many of the first it took."""
    failures = np.cumsum(failed)[:, None]
    others = np.arange(1, len(failed) + 1)[:, None] - failures
    verdict, count = Verdict.UNDECIDED, len(failed)
    for name, rivals in ((Verdict.TOLERATED, LOWER), (Verdict.BROKEN, HIGHER)):
        odds = np.array(list(rivals)) * limit / (1 - limit)
        rates = odds / (1 + odds)
        logs = xlogy(failures, rates / limit) + xlogy(others, (1 - rates) / (1 - limit))
        ratios = logsumexp(logs[:count], axis=1, b=list(rivals.values())) if count else logs[:0, 0]
        if len(reached := np.flatnonzero(ratios >= np.log(EVIDENCE))):
            verdict, count = name, int(reached[0]) + 1
    return verdict, count


def fewest_to_tolerate(limit: float) -> int:
    """The episodes that it takes if none of them fails: about 4 / limit."""
    return decide(np.zeros(int(5 / limit) + 10, bool), limit)[1]
