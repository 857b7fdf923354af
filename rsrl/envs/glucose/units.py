"""The clock, and the glucose levels that matter (mg/dL)."""

START_MINUTE = 6 * 60  # an episode starts at 06:00
STEP_MINUTES = 5
DAY_MINUTES = 24 * 60
DAY_STEPS = DAY_MINUTES // STEP_MINUTES

PMOL_PER_UNIT = 6000.0

# In mg/dL: the consensus ranges, between the limits at which simglucose ends an episode.
FATAL_LOW = 10.0
VERY_LOW = 54.0
LOW = 70.0
HIGH = 180.0
VERY_HIGH = 250.0
FATAL_HIGH = 600.0
