"""Telling whoever shows progress that a simulator is being compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

WORDS = "Compiling the simulator: under a minute, and only this once."
_waiting: list[Callable[[str], object]] = []


@contextmanager
def shown_by(show: Callable[[str], object]) -> Iterator[None]:
    """Call ``show`` with a line for the user, if compiling begins in this process meanwhile."""
    _waiting.append(show)
    try:
        yield
    finally:
        with suppress(ValueError):
            _waiting.remove(show)


def announce() -> None:
    if _waiting:
        show = _waiting[-1]
        _waiting.clear()
        show(WORDS)
