"""The noise ladder: raise all noise until failures are common, and follow them back down.

It needs only yes or no from an episode. It is also how the other samplers get failures to learn
from.
"""

import math

from rsrl.audit.samplers import fits
from rsrl.audit.samplers.base import Proposal
from rsrl.audit.samplers.search import Search

RUNG, DESCENT = 0.01, 0.03  # of the budget, for a round on the way up and on the way down
BLIND_RISE, RISE, FALL = 1.5, 1.25, 0.66  # of the scale: with no failure in sight; with; and down
LOUDEST = 8.0  # at which a draw of ten deviations is common
# In units of a lower scale the failures lie further out, though by less than its ratio: loud noise
# overshoots their edge.
STRETCH = 0.75
LOUD = 3.0  # if failures are still rare here, the noise may be bounded
COMMON = 0.08  # a failure rate from which a rung gives enough to fit
WANTED = 0.007  # failures to start from, as a share of the budget
LEANS = 0.7, 2.0  # the spreads of the offsets to try where no scale helps


def climb_ladder(search: Search) -> dict[str, Proposal]:
    """Shifts towards the failures at the true noise; none if the ladder met or kept none."""
    found: dict[str, Proposal] = {}
    search.venture(lambda: _descend(search, _ascend(search), found))
    return found | fits.mild_shifts(search) if found else found


def _ascend(search: Search) -> float:
    """Return the scale at which failures were found."""
    last, size, leant = search.rounds[-1], search.size(RUNG), not search.runner.draws
    while last.rate < COMMON and last.scale < LOUDEST and not search.spent:
        if last.scale > LOUD and last.rate < COMMON / 3 and not leant:
            if any(search.lean(2 * size, spread).rate > COMMON for spread in LEANS):
                return search.rounds[-1].scale
            leant = True
        scale = last.scale * (RISE if last.rate > COMMON / 4 else BLIND_RISE)
        last = search.run(search.plain, size, scale)
    if last.failures and (missing := search.size(WANTED) - last.failures) > 0:
        more = min(math.ceil(missing / last.rate), search.size(DESCENT))
        search.run(search.plain, more, last.scale)
    return last.scale


def _descend(search: Search, scale: float, found: dict[str, Proposal]) -> None:
    """Leave in ``found`` the shifts from the lowest scale that had failures."""
    rungs = max(math.ceil(math.log(scale) / -math.log(FALL)), 1)
    ratio = scale ** (1 / rungs)
    for left in reversed(range(rungs)):
        if not (bad := fits.worst_at(search, scale)) or not (
            shifts := fits.failure_shifts(search, bad)
        ):
            return
        found.update({name: each.stretched(scale**STRETCH) for name, each in shifts.items()})
        if left and not search.spent:
            lower = {name: each.stretched(ratio**STRETCH) for name, each in shifts.items()}
            search.run(
                search.mixture(lower, plain=0.1), search.size(DESCENT), scale := scale / ratio
            )
