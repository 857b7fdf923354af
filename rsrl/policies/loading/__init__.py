"""Opening other people's policy files, without running the code that they may hold."""

from rsrl.policies.loading.sources import Loaded, load_policy

__all__ = ["Loaded", "load_policy"]
