"""Risk-sensitive reinforcement learning: measure the tail of the return, and train it away."""

# ruff: noqa: F403 (only type checkers see the stars, and each package lists its names)
import typing as _typing
from importlib import import_module as _import

from rsrl.registration import register_environments as _register

_EXPORTS = {
    "agents": "CVaRSPSA Comparison Episode Evaluation Iteration PolicyAdapter Trajectory "
    "compare evaluate replay",
    "finance.market": "read_market",
    "optimize": "CVaROptimizer Minimum minimize_cvar",
    "risk": "Exceedance InputError OnlineFit TailEstimate TailTracker bregman_superquantile "
    "estimate_exceedance estimate_tail fit_model fit_tail sample_tail",
    "studies.run": "Run",
    "studies.sweeps": "Sweep",
    "studies.task": "load_task",
    "sweeping": "sweep",
    "tables": "read_series",
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}

if _typing.TYPE_CHECKING:
    from rsrl import envs as envs
    from rsrl import sb3 as sb3
    from rsrl.agents import *
    from rsrl.finance.market import read_market as read_market
    from rsrl.optimize import *
    from rsrl.risk import *
    from rsrl.studies.run import Run as Run
    from rsrl.studies.sweeps import Sweep as Sweep
    from rsrl.studies.task import load_task as load_task
    from rsrl.sweeping import sweep as sweep
    from rsrl.tables import read_series as read_series
else:  # each name loads on first use, so that the command line starts without NumPy
    __all__ = sorted([*_HOMES, "envs"])

    def __getattr__(name: str) -> object:
        if name in ("risk", "optimize", "agents", "envs", "sb3"):
            return _import(f"rsrl.{name}")
        if name in _HOMES:
            return globals().setdefault(name, getattr(_import(f"rsrl.{_HOMES[name]}"), name))
        raise AttributeError(f"module 'rsrl' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = "0.1.0"

_register()
