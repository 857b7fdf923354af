"""Sweeps: a grid of settings times seeds, each a run of its own."""

from rsrl.studies.sweeps.results import Sweep

__all__ = ["Sweep"]
