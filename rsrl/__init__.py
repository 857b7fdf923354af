"""Risk-sensitive reinforcement learning: measure the tail of the return, and train it away."""

import typing as _typing
from importlib import import_module as _import

from rsrl.registration import register_environments as _register

if _typing.TYPE_CHECKING:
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
else:  # each name loads on first use, so that the command line starts without NumPy

    def __getattr__(name: str) -> object:
        if name in ("risk", "optimize", "envs", "agents"):
            return _import(f"rsrl.{name}")
        if name in __all__:
            for package in map(__getattr__, ("risk", "optimize", "agents")):
                if name in package.__all__:
                    return globals().setdefault(name, getattr(package, name))
        raise AttributeError(f"module 'rsrl' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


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

_register()
