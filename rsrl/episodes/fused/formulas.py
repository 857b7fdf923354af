"""rsrl's own policies, as compiled code acts by them for one episode."""

import math
from typing import NamedTuple

import numpy as np

from rsrl.backends.channels import rounded
from rsrl.core.checks import Array
from rsrl.envs.jit import inline
from rsrl.policies import insulin
from rsrl.policies.base import Policy
from rsrl.policies.networks import FIRST_DEVIATION, HIDDEN, Gaussian, Linear, Neural
from rsrl.policies.residual import GAIN_UNIT

LINEAR, GAUSSIAN, NEURAL, BASAL_BOLUS, PID, CAPPED_PID = range(6)
KINDS: dict[type, int] = {  # a subclass may act differently
    Linear: LINEAR,
    Gaussian: GAUSSIAN,
    Neural: NEURAL,
    insulin.BasalBolus: BASAL_BOLUS,
    insulin.PID: PID,
    insulin.CappedPID: CAPPED_PID,
}
_basal_bolus_rate, _pid_rate = inline(insulin.basal_bolus_rate), inline(insulin.pid_rate)


class Formula(NamedTuple):
    """All of a policy but its parameters."""

    kind: int
    single: bool  # its actions are in single precision
    low: Array
    high: Array
    centre: Array
    reach: Array
    mean: Array
    scale: Array

    @classmethod
    def of(cls, policy: Policy) -> "Formula":
        own: tuple[Array, ...] = (np.zeros(0),) * 4
        if isinstance(policy, Linear):
            own = policy.centre, policy.reach, policy.moments.mean, policy.moments.scale
        arrays = (np.array(x, float) for x in (policy.low, policy.high, *own))
        return cls(KINDS[type(policy)], policy.low.dtype == np.float32, *arrays)


@inline
def act(
    formula: Formula, parameters: Array, seen: Array, noise: Array, features: Array, action: Array
) -> None:
    """Write what ``Policy.act`` gives. ``features`` has room for the inputs and ``HIDDEN`` more."""
    if formula.kind == BASAL_BOLUS:
        action[0] = _basal_bolus_rate(parameters, seen) / 60
    elif formula.kind >= PID:
        largest = parameters[-1] if formula.kind == CAPPED_PID else np.inf
        action[0] = _pid_rate(parameters, seen, largest) / 60
    else:
        _network(formula, parameters, seen, noise, features, action)
    for i in range(len(formula.low)):
        action[i] = rounded(min(max(action[i], formula.low[i]), formula.high[i]), formula.single)


@inline
def correct(
    formula: Formula,
    parameters: Array,
    seen: Array,
    noise: Array,
    features: Array,
    base: Array,
    action: Array,
) -> None:
    """Write what ``Residual.corrected`` gives, for the action with which ``base`` begins."""
    split = len(parameters) - len(formula.low)
    _network(formula, parameters[:split], seen, noise, features, action)
    for i in range(len(formula.low)):
        wanted = action[i] + (1 + GAIN_UNIT * parameters[split + i]) * (base[i] - formula.centre[i])
        low, high = min(formula.low[i], base[i]), max(formula.high[i], base[i])
        action[i] = rounded(min(max(wanted, low), high), formula.single)


@inline
def _network(
    formula: Formula, parameters: Array, seen: Array, noise: Array, features: Array, action: Array
) -> None:
    size, first = len(seen), 0
    for i in range(size):
        features[i] = (seen[i] - formula.mean[i]) / formula.scale[i]
    if formula.kind == NEURAL:
        for i in range(HIDDEN):
            features[size + i] = math.tanh(_affine(parameters[i * (size + 1) :], features, size))
        size, first = size + HIDDEN, HIDDEN * (size + 1)
    for i in range(len(formula.low)):
        output = _affine(parameters[first + i * (size + 1) :], features, size)
        if len(noise):
            output += FIRST_DEVIATION * math.exp(parameters[i - len(noise)] / 2) * noise[i]
        action[i] = formula.centre[i] + formula.reach[i] * output


@inline
def _affine(weights: Array, inputs: Array, size: int) -> float:
    """A weight for each input, and then a bias.

    It adds in the order of NumPy's ``einsum``, two abreast and backwards within each eight, since
    a gait can turn a difference in the last bit into another episode.
    """
    even = odd = 0.0
    whole = size - size % 8
    for k in range(0, size - 1, 2):
        i = k ^ 6 if k < whole else k
        even, odd = even + weights[i] * inputs[i], odd + weights[i + 1] * inputs[i + 1]
    if size % 2:
        even += weights[size - 1] * inputs[size - 1]
    return even + odd + weights[size]
