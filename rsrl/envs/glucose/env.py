"""``rsrl/Glucose-v0``: the fast simulator."""

from typing import TYPE_CHECKING

from rsrl.envs.glucose.base import BaseGlucoseEnv

if TYPE_CHECKING:
    from rsrl.backends.glucose.batch import GlucoseBatch
    from rsrl.backends.glucose.cohort import CohortBatch


class GlucoseEnv(BaseGlucoseEnv):
    """The UVA/Padova model in a compiled kernel. ``BaseGlucoseEnv`` lists the arguments.

    ## Observation Space

    | Num | Observation | Unit |
    | --- | --- | --- |
    | 0 | the glucose reading | concentration (mg/dL) |
    | 1 | the reading 5 minutes ago | concentration (mg/dL) |
    | 2 | the reading 10 minutes ago | concentration (mg/dL) |
    | 3 | the reading 15 minutes ago | concentration (mg/dL) |
    | 4 | the reading 20 minutes ago | concentration (mg/dL) |
    | 5 | the reading 25 minutes ago | concentration (mg/dL) |
    | 6 | the reading 30 minutes ago | concentration (mg/dL) |
    | 7 | the average reading | concentration (mg/dL) |
    | 8 | the carbohydrate announced | mass (g) |
    | 9 | the carbohydrate on board | mass (g) |
    | 10 | the last insulin rate | rate (U/min) |
    | 11 | the insulin on board | amount (U) |

    ## Example

    >>> env = GlucoseEnv("adult#001", meals=[(60, 45)], variability=0)
    >>> observation, info = env.reset()
    >>> bg = [env.step([env.patient.basal])[-1]["bg"] for _ in range(288)]
    >>> round(info["bg"]), round(bg[11]), max(bg) > 180  # steady until the uncovered meal
    (139, 139, True)
    """

    def make_batch(self, threads: int | None) -> "GlucoseBatch | CohortBatch":
        """Many such episodes at once, on at most ``threads`` cores (None: on all)."""
        from rsrl.backends.glucose.batch import GlucoseBatch  # loads Numba
        from rsrl.backends.glucose.cohort import CohortBatch

        patients = self.cohort if len(self.cohort) > 1 else [self.patient]
        batches = [GlucoseBatch(each, self.schedule, self._reward, threads) for each in patients]
        return CohortBatch(batches) if len(batches) > 1 else batches[0]

    def _simulator(self) -> "GlucoseBatch":
        from rsrl.backends.glucose.batch import GlucoseBatch

        return GlucoseBatch(self.patient, self.schedule, self._reward, threads=1)
