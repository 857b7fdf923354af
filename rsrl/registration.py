"""Registering rsrl's environments as soon as Gymnasium is imported, without importing it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def register_environments() -> None:
    """Make ``gymnasium.make("rsrl/...")`` work, whichever of the two was imported first."""
    if "gymnasium" in sys.modules:
        import_module("rsrl.envs")
    else:
        sys.meta_path.insert(0, _AfterGymnasium())


class _AfterGymnasium:
    """An import hook that leaves the finding and the loading to the usual machinery."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "gymnasium":
            return None
        others = (f for f in sys.meta_path[sys.meta_path.index(self) + 1 :])
        specs = (f.find_spec(name, path, target) for f in others if hasattr(f, "find_spec"))
        if spec := next(filter(None, specs), None):
            self._loader: Any = spec.loader
            self._spec, spec.loader = spec, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        import_module("rsrl.envs")
