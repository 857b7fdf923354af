"""A limit on the failure rate: whether an evaluation keeps it, and whether that is proved.

A pass goes by the failure rate's interval, which covers the ways to fail that the search found. A
proof also needs the failure bound, which comes from the Monte Carlo episodes alone.
"""

import math

from scipy.special import betaincinv

from rsrl.agents import Evaluation
from rsrl.core.limits import MAX_EPISODES
from rsrl.core.wording import percent
from rsrl.envs.endings import ONLY_DIVERGENCE

UPPER_TAIL = 0.025  # the chance that a 95% interval leaves above its top


def passed(result: Evaluation, limit: float | None, require_proof: bool = False) -> bool | None:
    """Whether the failure rate's whole interval is under the limit, if there is one.

    Nothing passes while a kind of ending goes uncounted, or if the simulator broke down.
    """
    if limit is None:
        return None
    if result.uncounted or result.stopped == "fault":
        return False
    if require_proof and result.failure_bound > limit:
        return False
    return bool(result.failure_interval[1] < limit)


def proved(result: Evaluation, limit: float | None) -> bool | None:
    """Whether it passes, and its failure bound keeps the limit too."""
    return passed(result, limit, require_proof=True)


def fewest_to_prove(limit: float) -> int:
    """The Monte Carlo episodes that prove a limit if none of them fails: about 3.7 / limit."""
    if limit == 1:
        return 1
    return math.floor(math.log(UPPER_TAIL) / math.log1p(-limit)) + 1


def likely_to_prove(limit: float, rate: float) -> int | None:
    """The Monte Carlo episodes that usually prove a limit, for a policy that fails at this rate.

    It allows for one standard deviation more failures than expected. None means that no audit is
    large enough.
    """
    episodes = fewest_to_prove(limit)
    while rate < limit and episodes <= MAX_EPISODES:
        expected = rate * episodes
        failures = min(int(expected + math.sqrt(expected)), episodes - 1)
        if betaincinv(failures + 1, episodes - failures, 1 - UPPER_TAIL) < limit:
            return episodes
        episodes = _next_round_number(episodes)
    return None


def _next_round_number(count: int) -> int:
    """The next larger number that has two significant digits."""
    unit = 10 ** max(len(str(count)) - 2, 0)
    return (count // unit + 1) * unit


def gate(result: Evaluation, limit: float, require_proof: bool = False) -> str:
    """Whether the limit is kept, whether that is proved, and if not, what a proof would take."""
    (low, high), asked = result.failure_interval, f"the limit of {percent(limit)}"
    if result.stopped == "fault":
        return "Not passed: the simulator broke down before the audit was done."
    if low > limit:
        return f"Not passed: the failure rate's interval begins at {percent(low)}, over {asked}."
    if result.uncounted:
        return (
            f"Not passed: some endings are not counted, so the failure rate may be over {asked}. "
            "Name a rule of failure, as the warning says."
        )
    if not passed(result, limit):
        return (
            f"Not passed: the failure rate's interval reaches {percent(high)}, which is not under "
            f"{asked}. More episodes may settle it. {_cost_of_proof(result, limit)}"
        )
    under = f"the failure rate's interval ends at {percent(high)}, under {asked}"
    bound = f"the failure bound, {percent(result.failure_bound)}"
    if proved(result, limit):
        text = f"Passed: {under}. This is proved, since {bound}, keeps the limit too."
    elif require_proof:
        text = (
            f"Not passed, since a proof is required: {under}, but {bound}, is over it. "
            f"{_cost_of_proof(result, limit)}"
        )
    else:
        text = (
            f"Passed: {under}. This is not proved: {bound}, is over the limit, so the pass relies "
            f"on the search having found every way to fail. {_cost_of_proof(result, limit)}"
        )
    if result.failure_rule.startswith(ONLY_DIVERGENCE):
        text += " All this says little, since nothing counts as a failure here."
    return text


def _cost_of_proof(result: Evaluation, limit: float) -> str:
    fewest, likely = fewest_to_prove(limit), likely_to_prove(limit, result.failure_rate)
    text = f"A proof takes {fewest:,} Monte Carlo episodes if none fails"
    if likely is None:
        return f"{text}, and is out of reach at the estimated rate."
    if likely > fewest:
        text += f", and about {likely:,} at the estimated rate"
    return f"{text}; audit with --require-proof --episodes {likely}."
