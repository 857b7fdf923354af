"""The libraries that only some files need, and their errors."""

from importlib import import_module
from types import ModuleType

from rsrl.core.checks import InputError

LONGEST = 300  # characters: a library's error may list every weight


def in_brief(error: object) -> str:
    """A library's message on one line."""
    return " ".join(str(error).split())[:LONGEST]


def need(module: str, extra: str, path: object) -> ModuleType:
    """Import a library, or say which extra of rsrl brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path} needs {error.name or module}, which is not installed; "
            f"run: pip install 'rsrl[{extra}]'"
        ) from None
