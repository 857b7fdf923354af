"""Noticing that a simulation hangs, here or in a worker, and knowing in which episode.

Whoever steps episodes writes to a beacon before each call of the user's code: the seed of the
episode, and a count that changes. A beacon that stays as it is for too long means a hang.
"""

import math
import mmap
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

Beacon = memoryview
SEED, BEAT = range(2)  # a beacon's two numbers
BEACON_BYTES = 16
IDLE, NO_EPISODE = -1, -2  # in place of a seed: work has not begun; it is not one episode's

POLL = 0.5  # seconds between two looks at a beacon
# The seconds that one call may take: past the time limit; usually; and while a simulator starts.
OVERDUE, USUAL, STARTING = 10.0, 60.0, 600.0
SLOWER = 10  # or this many times as long as any call has taken before, if that is more


class Breakdown(RuntimeError):
    """The environment or the policy called ``sys.exit``, or hung."""


class Stalled(BaseException):
    """Raised inside a call that hangs. It is no ``Exception``, so that the call cannot catch it."""


def new_beacon() -> Beacon:
    beacon = memoryview(bytearray(BEACON_BYTES)).cast("q")
    beacon[SEED] = IDLE
    return beacon


@contextmanager
def shared_beacons(count: int) -> Iterator[tuple[Path, list[Beacon]]]:
    """A file of beacons, which other processes open with ``open_beacon``."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (path := Path(folder, "beacons")).write_bytes(bytes(new_beacon()) * count)
        yield path, [open_beacon(path, i) for i in range(count)]


def open_beacon(path: Path, index: int) -> Beacon:
    with path.open("r+b") as file:
        whole = memoryview(mmap.mmap(file.fileno(), 0))
    return whole[index * BEACON_BYTES : (index + 1) * BEACON_BYTES].cast("q")


class Watchdog:
    """Decides how long one call may take, in work that should end within ``seconds``."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline, self._least, self._slowest = time.monotonic() + seconds, STARTING, 0.0
        # For each beacon: its state, and for how many looks it has had that.
        self._seen: dict[int, tuple[bytes, int]] = {}

    @property
    def patience(self) -> float:
        if time.monotonic() > self._deadline:
            return max(OVERDUE, 2 * self._slowest)
        return max(self._least, SLOWER * self._slowest)

    def stalled(self, beacons: Sequence[Beacon]) -> Beacon | None:
        """Call this every ``POLL`` seconds. Looks are counted, so a machine may sleep meanwhile."""
        for beacon in (x for x in beacons if x[SEED] != IDLE):
            state, looks = self._seen.get(id(beacon), (b"", 0))
            if state != bytes(beacon):
                self._slowest, state, looks = max(self._slowest, looks * POLL), bytes(beacon), 0
            self._seen[id(beacon)] = state, looks + 1
            if looks * POLL > self.patience:
                return beacon
        return None

    def finished(self) -> None:
        """Note that the work under watch has ended, and so that the simulator has started."""
        stalls = [looks * POLL for _, looks in self._seen.values()]
        self._least, self._slowest = USUAL, max([self._slowest, *stalls])
        self._seen.clear()

    @contextmanager
    def over(self, beacon: Beacon) -> Iterator[None]:
        """Raise ``Stalled`` in this thread if it hangs. Only the main thread can be woken so."""
        main, over = threading.main_thread(), threading.Event()
        if threading.current_thread() is not main or not hasattr(signal, "pthread_kill"):
            yield
            return

        def watch() -> None:
            while not over.wait(POLL):
                if self.stalled([beacon]) is not None and main.ident:
                    signal.pthread_kill(main.ident, signal.SIGURG)

        def wake(number: int, frame: object) -> None:
            if not over.is_set() and sys.gettrace() is None:  # a debugger may wait for its user
                over.set()
                raise Stalled

        handler = signal.signal(signal.SIGURG, wake)
        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            signal.signal(signal.SIGURG, handler or signal.SIG_DFL)
            self.finished()
