"""Risk-sensitive reinforcement learning: measure the tail of the return, and train it away."""

# ruff: noqa: F403, F405 (only type checkers see the stars, and each package lists its names)
import typing as _typing
from importlib import import_module as _import

from rsrl.registration import register_environments as _register

if _typing.TYPE_CHECKING:
    from rsrl import envs
    from rsrl.agents import *
    from rsrl.finance.market import read_market
    from rsrl.optimize import *
    from rsrl.risk import *
    from rsrl.studies.sweeps import Sweep
    from rsrl.sweeping import sweep
    from rsrl.tables import read_series
else:  # each name loads on first use, so that the command line starts without NumPy
    _PACKAGES = ("risk", "optimize", "agents")
    _ELSEWHERE = {
        "Sweep": "studies.sweeps",
        "read_market": "finance.market",
        "read_series": "tables",
        "sweep": "sweeping",
    }

    def __getattr__(name: str) -> object:
        if name in (*_PACKAGES, "envs"):
            return _import(f"rsrl.{name}")
        if name in __all__:
            for home in [_ELSEWHERE[name]] if name in _ELSEWHERE else _PACKAGES:
                if hasattr(module := _import(f"rsrl.{home}"), name):
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'rsrl' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = "0.1.0"
__all__ = [
    "CVaROptimizer",
    "CVaRSPSA",
    "Comparison",
    "Episode",
    "Evaluation",
    "Exceedance",
    "InputError",
    "Iteration",
    "Minimum",
    "OnlineFit",
    "PolicyAdapter",
    "Sweep",
    "TailEstimate",
    "TailTracker",
    "Trajectory",
    "bregman_superquantile",
    "compare",
    "envs",
    "estimate_exceedance",
    "estimate_tail",
    "evaluate",
    "fit_model",
    "fit_tail",
    "minimize_cvar",
    "read_market",
    "read_series",
    "replay",
    "sample_tail",
    "sweep",
]

_register()
