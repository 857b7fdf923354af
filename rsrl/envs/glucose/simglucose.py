"""``rsrl/Simglucose-v0``: simglucose itself, behind the interface of ``rsrl/Glucose-v0``."""

import importlib
import warnings
from typing import TYPE_CHECKING, Any

from rsrl.core.checks import InputError
from rsrl.envs.glucose.base import BaseGlucoseEnv

if TYPE_CHECKING:
    from rsrl.backends.glucose.batch import GlucoseBatch


class SimglucoseEnv(BaseGlucoseEnv):
    """simglucose's patient, sensor and pump. ``BaseGlucoseEnv`` lists the arguments.

    One seed gives the same meals, sensitivity and sensor error as in ``GlucoseEnv``.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        try:
            with warnings.catch_warnings():  # of its deprecated dependencies
                warnings.simplefilter("ignore")
                importlib.import_module("simglucose.simulation.env")
        except ImportError as error:
            raise InputError(
                f"cannot import simglucose ({error}); install rsrl[simglucose], "
                "or use rsrl/Glucose-v0"
            ) from None

    def _simulator(self) -> "GlucoseBatch":
        from rsrl.backends.glucose.simglucose_batch import SimglucoseBatch  # loads Numba

        return SimglucoseBatch(self.patient, self.schedule, self._reward, threads=1)
