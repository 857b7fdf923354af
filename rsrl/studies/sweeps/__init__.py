"""Sweeps: a grid of settings times seeds, each a run of its own. See ``docs/sweeps.md``."""

from rsrl.studies.sweeps.results import Sweep

__all__ = ["Sweep"]
