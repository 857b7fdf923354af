"""Minimising the tail of any loss by SPSA: its steps, its settings and its loops."""

from rsrl.optimize.minimize import Minimum, minimize_cvar
from rsrl.optimize.optimizer import CVaROptimizer

__all__ = ["CVaROptimizer", "Minimum", "minimize_cvar"]
