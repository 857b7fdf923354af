"""A policy named as ``module:object``, or as ``file.py:object``."""

import inspect
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from rsrl.core.checks import InputError
from rsrl.policies.adapter import PolicyAdapter
from rsrl.policies.base import PolicyLike


def load(source: str) -> PolicyLike:
    """The object; or what it makes, if it is a class, or a function that takes nothing.

    Raises:
        InputError: if it is not found, cannot be imported, or is no policy.
    """
    module, _, name = source.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"there is no file {module}; check the path")
        folder, module = Path(module).resolve().parent, Path(module).stem
    if str(folder) not in sys.path:  # it stays, for the workers and for the module's later imports
        sys.path.insert(0, str(folder))
    try:
        imported = import_module(module)
    except Exception as error:  # the user's code
        missing = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(
            f"{error.name}."
        )
        raise InputError(
            f"there is no module {module!r} in {folder} or on the Python path; check its name"
            if missing
            else f"importing {module} raised {type(error).__name__}: {error}; mend that first"
        ) from error
    origin = Path(getattr(imported, "__file__", None) or "").resolve()
    if source.rpartition(":")[0].endswith(".py") and origin.parent != folder:
        raise InputError(f"another module is called {module!r} already, {origin}; rename your file")
    try:
        found: Any = reduce(getattr, name.split("."), imported)
    except AttributeError:
        known = [k for k, x in vars(imported).items() if k[0] != "_" and not inspect.ismodule(x)]
        raise InputError(
            f"{module} has no {name!r}; it has {', '.join(known) or 'nothing'}"
        ) from None
    if isinstance(found, type) or (
        inspect.isfunction(found) and not inspect.signature(found).parameters
    ):
        try:
            found = found()
        except Exception as error:  # the user's code
            raise InputError(
                f"{name}() raised {type(error).__name__}: {error}; name the policy itself, or a "
                "function that makes it from no arguments"
            ) from error
    PolicyAdapter(found)
    return found
