"""Risk-sensitive reinforcement learning: measure the tail of the return, and train it away."""

from rsrl import envs
from rsrl.agents import CVaRSPSA, Evaluation, Iteration, evaluate
from rsrl.optimize import Minimum, minimize_cvar
from rsrl.risk import (
    Exceedance,
    InputError,
    OnlineFit,
    TailEstimate,
    TailTracker,
    bregman_superquantile,
    estimate_exceedance,
    estimate_tail,
    fit_model,
    fit_tail,
    sample_tail,
)

__version__ = "0.1.0"
__all__ = [
    "CVaRSPSA",
    "Evaluation",
    "Exceedance",
    "InputError",
    "Iteration",
    "Minimum",
    "OnlineFit",
    "TailEstimate",
    "TailTracker",
    "bregman_superquantile",
    "envs",
    "estimate_exceedance",
    "estimate_tail",
    "evaluate",
    "fit_model",
    "fit_tail",
    "minimize_cvar",
    "sample_tail",
]
