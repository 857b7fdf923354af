"""Holding back Ctrl-C and SIGTERM until the work reaches a point where it can be saved."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Self

STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
ECHO = 1.0  # seconds in which a second signal is the first one, passed on by `timeout` or `make`


class Interrupts:
    """While ``worth_waiting()``, a signal waits for ``release``; a second one does not wait.

    A released signal does what it did before: it raises, ends the process, or calls its handler.
    """

    def __init__(self, worth_waiting: Callable[[], bool]) -> None:
        self.pending: int | None = None
        self._worth_waiting, self._since = worth_waiting, 0.0
        self._handlers: dict[int, Callable | int | None] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOPS:
                if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self.release()

    def release(self) -> None:
        number, self.pending = self.pending, None
        if number is None:
            return
        if callable(handler := self._handlers[number]):
            handler(number, None)
        else:
            signal.signal(number, handler)
            signal.raise_signal(number)

    def _receive(self, number: int, frame: object) -> None:
        if self.pending is None:
            self.pending, self._since = number, time.monotonic()
            if not self._worth_waiting():
                self.release()
        elif time.monotonic() - self._since > ECHO:
            self.release()
