"""Stochastic optimisation of a tail. Knows no environment."""

from rsrl.optimize.minimize import Minimum, minimize_cvar

__all__ = ["Minimum", "minimize_cvar"]
