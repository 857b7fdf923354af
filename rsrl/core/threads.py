"""Sharing a compiled step among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


class Threads:
    """Up to ``count`` threads, this one included.

    They sleep between steps. OpenMP's spin, which on a busy machine costs many times the work.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: ThreadPoolExecutor | None = None

    def share(self, work: Callable[[int, int], object], size: int, least: int) -> None:
        """Call ``work(begin, end)`` on parts of ``range(size)``, none shorter than ``least``."""
        parts = min(self._count, size // least)
        if parts <= 1:
            work(0, size)
            return
        self._pool = pool = self._pool or ThreadPoolExecutor(self._count - 1)
        edges = [k * size // parts for k in range(parts + 1)]
        others = [pool.submit(work, edges[k], edges[k + 1]) for k in range(1, parts)]
        work(0, edges[1])
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
            self._pool = None
