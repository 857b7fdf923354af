"""Sharing compiled work among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")


class Threads:
    """Up to ``count`` threads, this one included.

    They sleep between steps. OpenMP's spin, which on a busy machine costs many times the work.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def share(self, work: Callable[[slice], object], size: int, least: int) -> None:
        """Call ``work`` on parts of ``range(size)``, none shorter than ``least``."""
        parts = max(min(self.count, size // least), 1)
        self.each(work, [k * size // parts for k in range(parts + 1)])

    def map(self, work: Callable[[slice], T], size: int, part: int) -> list[T]:
        """What ``work`` gives for each ``part`` items of ``range(size)``, in their order."""
        done: dict[int, T] = {}
        self.each(
            lambda rows: done.setdefault(rows.start, work(rows)), [*range(0, size, part), size]
        )
        return [done[first] for first in sorted(done)]

    def each(self, work: Callable[[slice], object], edges: Sequence[int]) -> None:
        """Call ``work`` on the parts between these edges. A thread that is free takes the next."""
        parts = iter([slice(*ends) for ends in pairwise(edges)])  # a list's is safe to share

        def serve() -> None:
            for part in parts:
                work(part)

        others = []
        for _ in range(min(self.count, len(edges) - 1) - 1):
            self._pool = self._pool or ThreadPoolExecutor(self.count - 1)
            others.append(self._pool.submit(serve))
        try:
            serve()
        finally:
            wait(others)
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
            self._pool = None
