"""What a pump delivers, and how it keeps the columns of the observation."""

import math

import numpy as np

from rsrl.envs.glucose import observation as obs
from rsrl.envs.glucose.units import PMOL_PER_UNIT, STEP_MINUTES
from rsrl.envs.jit import Record, arithmetic

INCREMENTS = 20 * PMOL_PER_UNIT  # per U/min: simglucose's pumps move in steps of 0.05 pmol/min

PUMP = np.dtype(
    [
        ("cgm", float, obs.CGM_READINGS),
        ("average", float),
        ("announced", float),
        ("delivered", float),
        ("insulin", float, 2),  # U above basal, in two compartments
        ("carbs", float, 2),  # g, likewise
    ],
    align=True,
)

_AVERAGE_GAIN = 1 - math.exp(-STEP_MINUTES / obs.AVERAGE_MINUTES)


@arithmetic
def _pass_on(amounts: Record, dose: float, minutes: float) -> None:
    """Add a dose to the first of two compartments, and solve one step exactly."""
    share = STEP_MINUTES / minutes
    first = amounts[0] + dose
    amounts[0] = math.exp(-share) * first
    amounts[1] = math.exp(-share) * (amounts[1] + share * first)


@arithmetic
def update(pump: Record, cgm: float, insulin: float, basal: float) -> None:
    """Take in a finished step: its reading, its insulin rate and its announcement."""
    for k in range(obs.CGM_READINGS - 1, 0, -1):
        pump.cgm[k] = pump.cgm[k - 1]
    pump.cgm[0] = cgm
    pump.average += _AVERAGE_GAIN * (cgm - pump.average)
    pump.delivered = insulin
    _pass_on(pump.insulin, STEP_MINUTES * (insulin - basal), obs.INSULIN_MINUTES)
    _pass_on(pump.carbs, pump.announced, obs.CARB_MINUTES)


@arithmetic
def display(pump: Record, observations: Record, row: int) -> None:
    """Write the pump's observation into a row."""
    for k in range(obs.CGM_READINGS):
        observations[row, obs.CGM + k] = pump.cgm[k]
    observations[row, obs.CGM_AVERAGE] = pump.average
    observations[row, obs.CARBS] = min(pump.announced, obs.CARBS_MAX)
    observations[row, obs.CARBS_ON_BOARD] = min(pump.carbs[0] + pump.carbs[1], obs.CARBS_MAX)
    observations[row, obs.LAST_INSULIN] = pump.delivered
    observations[row, obs.INSULIN_ON_BOARD] = pump.insulin[0] + pump.insulin[1]
