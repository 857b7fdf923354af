"""The libraries that only some files need."""

from importlib import import_module
from types import ModuleType

from rsrl.core.checks import InputError


def need(module: str, extra: str, path: object) -> ModuleType:
    """Import a library, or say which extra of rsrl brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path} needs {error.name or module}, which is not installed; "
            f"run: pip install 'rsrl[{extra}]'"
        ) from None
