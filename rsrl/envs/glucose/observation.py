"""The columns of an observation: what a pump knows, which is never true glucose."""

import math

import gymnasium as gym
import numpy as np

from rsrl.envs.glucose.patients import Patient

CGM = 0  # mg/dL; column CGM + k is the reading k steps ago
CGM_READINGS = 7  # from now back to 30 minutes ago
CGM_AVERAGE = 7  # mg/dL; an exponential average
CARBS = 8  # grams announced for the meals that start in the coming step
CARBS_ON_BOARD = 9  # grams still on board from earlier announcements, so without CARBS
LAST_INSULIN = 10  # U/min delivered in the last step
INSULIN_ON_BOARD = 11  # U above basal; negative after less than basal
SIZE = 12

# Time constants. Insulin and carbohydrate each pass through two equal compartments, so these
# are also the times from a dose to its peak.
AVERAGE_MINUTES = 180.0
INSULIN_MINUTES = 65.0
CARB_MINUTES = 40.0

CGM_MIN, CGM_MAX = 39.0, 600.0
CARBS_MAX = 1000.0  # both carbohydrate columns saturate here


def observation_space(*cohort: Patient) -> gym.spaces.Box:
    """The bounds of each column, for all of these patients."""
    low, high = np.zeros(SIZE), np.full(SIZE, CARBS_MAX)
    low[: CGM_AVERAGE + 1], high[: CGM_AVERAGE + 1] = CGM_MIN, CGM_MAX
    high[LAST_INSULIN] = most = max(patient.max_insulin for patient in cohort)
    low[INSULIN_ON_BOARD] = math.floor(-2 * INSULIN_MINUTES * max(each.basal for each in cohort))
    high[INSULIN_ON_BOARD] = math.ceil(2 * INSULIN_MINUTES * most)
    return gym.spaces.Box(low, high, dtype=np.float64)
