"""The three rewards, and the least that each can pay for a step."""

import math

from rsrl.envs.glucose import metrics
from rsrl.envs.glucose.observation import CGM_MAX
from rsrl.envs.glucose.units import FATAL_LOW, HIGH, LOW, STEP_MINUTES
from rsrl.envs.jit import arithmetic

RISK, ZONES, THREE_PART = range(3)  # positions in base.REWARDS
LARGEST_SQUARE = float(metrics.risk_index(CGM_MAX)) ** 2
_LARGEST_RISE = math.log(LARGEST_SQUARE)
_risk_index = arithmetic(metrics.risk_index)


@arithmetic
def reward(kind: int, bg: float, cgm: float, previous_cgm: float, insulin: float) -> float:
    """The reward of a step that the patient lives through."""
    if kind == RISK:
        return -_risk_index(bg)
    if kind == ZONES:
        return -2.0 if bg < LOW else -1.0 if bg > HIGH else 1.0
    risk = _risk_index(cgm)
    rise = min(risk - _risk_index(previous_cgm), _LARGEST_RISE)
    units = STEP_MINUTES * insulin
    return -math.exp(rise) - risk**2 + (-units if cgm < LOW else units if cgm > HIGH else 0.0)


def worst_reward(kind: int, max_insulin: float) -> float:
    """What each step costs from death on. No living step costs more, so dying never pays."""
    return {
        RISK: -float(metrics.risk_index(FATAL_LOW)),
        ZONES: -2.0,
        THREE_PART: -2 * LARGEST_SQUARE - STEP_MINUTES * max_insulin,
    }[kind]
