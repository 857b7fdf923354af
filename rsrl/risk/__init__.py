"""Tails of numbers: of a sample, a stream, a fitted law, or a loss of random inputs."""

from rsrl.core.checks import InputError
from rsrl.core.results import Exceedance, TailEstimate
from rsrl.risk.bregman import bregman_superquantile
from rsrl.risk.estimate import estimate_exceedance, estimate_tail
from rsrl.risk.fitting.fit import OnlineFit, fit_model, fit_tail
from rsrl.risk.sample import sample_tail
from rsrl.risk.tracker import TailTracker

__all__ = [
    "Exceedance",
    "InputError",
    "OnlineFit",
    "TailEstimate",
    "TailTracker",
    "bregman_superquantile",
    "estimate_exceedance",
    "estimate_tail",
    "fit_model",
    "fit_tail",
    "sample_tail",
]
