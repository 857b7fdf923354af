"""Stochastic optimisation of a tail. Knows no environment."""

from rsrl.optimize.minimize import Minimum, minimize_cvar
from rsrl.optimize.optimizer import CVaROptimizer

__all__ = ["CVaROptimizer", "Minimum", "minimize_cvar"]
