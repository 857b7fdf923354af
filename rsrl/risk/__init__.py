"""Tails of numbers."""

from rsrl.risk.checks import InputError
from rsrl.risk.estimate import estimate_exceedance, estimate_tail
from rsrl.risk.result import Exceedance, TailEstimate
from rsrl.risk.sample import sample_tail

__all__ = [
    "Exceedance",
    "InputError",
    "TailEstimate",
    "estimate_exceedance",
    "estimate_tail",
    "sample_tail",
]
