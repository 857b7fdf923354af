"""Tails of numbers."""

from rsrl.risk.checks import InputError
from rsrl.risk.result import TailEstimate
from rsrl.risk.sample import sample_tail

__all__ = ["InputError", "TailEstimate", "sample_tail"]
