"""Where functions run: in local processes or on a Dask cluster, both as ``concurrent.futures``."""

import asyncio
import errno
import multiprocessing.resource_tracker
import os
import signal
import threading
import uuid
import warnings
from collections.abc import Callable, Mapping
from concurrent import futures
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import ParamSpec, TypeVar, cast
from weakref import WeakSet

from rsrl.core import remote
from rsrl.core.checks import InputError, check_count
from rsrl.core.limits import MAX_WORKERS

ATTEMPTS = 3  # deaths of its worker, after which a call counts as failed
CONNECT_SECONDS = 5  # a scheduler that is up answers at once
RESEND_SECONDS = 0.1  # before a call is sent again: a client learns of a lost scheduler in less
_CAUSES = "the environment may crash, or memory run out"
P = ParamSpec("P")
T = TypeVar("T")


class Executor(futures.Executor):
    """Runs functions in other processes. Leaving its ``with`` block abandons what still runs.

    Attributes:
        window: how many calls to hand over at a time.
        threads: the cores that one call may use.
        shares_files: whether the workers see this process's files.
    """

    window, threads, shares_files = 1, 1, True

    def shares(self) -> int:
        """Into how many calls to divide a piece of work: two a worker, since some end early."""
        return self.window

    def status(self) -> str:
        """Return why no call runs, if that is known; raise ConnectionError for a lost cluster."""
        return ""

    def __exit__(self, *error: object) -> None:
        self.shutdown(cancel_futures=True)


def open_executor(workers: int | None, cluster: str | None, calls: int) -> Executor:
    """Return workers for ``calls`` long calls, which start again if their worker dies.

    Raises:
        InputError: ``workers`` is no count or comes with a cluster, or the cluster is unreachable.
    """
    if cluster is None:
        return LocalExecutor(min(count_workers(workers), calls), retry=True, environ=thread_caps(1))
    if workers is not None:
        raise InputError("--workers cannot apply to a cluster, which has its own; leave it out")
    return DaskExecutor(cluster)


def check_cluster(cluster: str, workers: int | None) -> None:
    """Refuse now what `open_executor` would refuse once work has begun."""
    open_executor(workers, cluster, 1).shutdown()


def count_workers(workers: int | None, name: str = "workers") -> int:
    """Return the count asked for, or for None the cores that this process may use."""
    import loky

    return loky.cpu_count() if workers is None else check_count(name, workers, 1, MAX_WORKERS)


def threads_each(workers: int) -> int:
    """The cores, shared out. ``OMP_NUM_THREADS`` caps a worker's share."""
    share, cap = count_workers(None) // workers, os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(share, int(cap)) if cap.isdecimal() else share)


def thread_caps(threads: int) -> dict[str, str]:
    """The environment variables that keep a process's numerical libraries to so many threads."""
    return {f"{x}_NUM_THREADS": str(threads) for x in ("OMP", "OPENBLAS", "MKL")}


class LocalExecutor(Executor):
    """Processes that start on demand, ignore Ctrl-C, and end with this one even if it is killed.

    Each is a pool of one, so that its death breaks no other's call.

    Args:
        workers: how many processes.
        retry: whether a call whose worker dies starts again, up to ``ATTEMPTS`` times in all.
        setup: called once in each process.
        environ: environment variables for them.
    """

    def __init__(
        self,
        workers: int,
        *,
        retry: bool = False,
        setup: Callable[[], object] | None = None,
        environ: Mapping[str, str] | None = None,
    ) -> None:
        self.window, self.threads = 2 * workers, threads_each(workers)
        self._retry, self._setup, self._environ = retry, setup, environ
        self._lifeline, self._holder = multiprocessing.Pipe(duplex=False)
        self._pools: dict[int, futures.Executor] = {}
        self._callers = futures.ThreadPoolExecutor(workers, initializer=_block_interrupts)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> futures.Future[T]:
        return self._callers.submit(self._call, lambda pool: pool.submit(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers: after their calls, or with ``cancel_futures`` at once."""
        if cancel_futures:
            self._holder.close()
        self._callers.shutdown(cancel_futures=cancel_futures)
        for pool in self._pools.values():
            pool.shutdown(kill_workers=cancel_futures)  # type: ignore[call-arg]
        self._holder.close()
        self._lifeline.close()

    def _call(self, start: Callable[[futures.Executor], futures.Future[T]]) -> T:
        import loky

        slot = threading.get_ident()
        for _ in range(ATTEMPTS):
            if self._holder.closed:
                break
            if slot not in self._pools:
                self._pools[slot] = loky.ProcessPoolExecutor(
                    1, initializer=_start, initargs=(self._lifeline, self._setup), env=self._environ
                )
            try:
                return start(self._pools[slot]).result()
            except futures.BrokenExecutor:
                self._pools.pop(slot).shutdown()
                if not self._retry:
                    raise
        raise remote.WorkerDied(f"its worker died {ATTEMPTS} times; {_CAUSES}")


def _block_interrupts() -> None:
    """Hold Ctrl-C back from this thread, and so from its workers even while they start."""
    from loky.backend import resource_tracker

    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # which would undo the mask, if it started later
        multiprocessing.resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _start(lifeline: Connection, setup: Callable[[], object] | None) -> None:
    """End this worker when its parent closes the pipe, as it does even if it is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=watch, daemon=True).start()
    if setup:
        setup()


class DaskExecutor(Executor):
    """The workers of the Dask scheduler at ``address``.

    A call outlives the death of its worker, and a restart of the cluster or of its scheduler.

    Args:
        address: as ``dask scheduler`` prints it.
        setup: called in each process before its first call. Calls then have the process to
            themselves, one at a time, as they do with local workers.

    Raises:
        InputError: Dask is not installed, or no scheduler answers there.
    """

    window, shares_files = 1000, False  # enough for any cluster, and light on its scheduler

    def __init__(self, address: str, setup: Callable[[], object] | None = None) -> None:
        if not isinstance(address, str) or not address.strip():
            raise InputError(f"cluster must be an address like tcp://host:8786, got {address!r}")
        try:
            from distributed import Client
        except ImportError:
            raise InputError('a cluster needs Dask; run pip install "rsrl[dask]"') from None
        try:
            with futures.ThreadPoolExecutor(1) as aside:  # a notebook's thread has a loop already
                aside.submit(asyncio.run, asyncio.wait_for(_ask(address), CONNECT_SECONDS)).result()
            self._client = Client(address, timeout=2 * CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            reason = "nothing answers" if isinstance(error, OSError) else str(error)
            raise InputError(
                f"cannot reach a Dask scheduler at {address}: {reason}; "
                "start one with `dask scheduler`, and pass the address that it prints"
            ) from None
        self._address, self._setup = address, setup
        self._pending: WeakSet[futures.Future] = WeakSet()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> futures.Future[T]:
        import cloudpickle

        work = partial(fn, *args, **kwargs)
        if self._setup:
            work = partial(remote.after_setup, self._client.id, self._setup, work)
        call = self._call(cloudpickle.dumps(work))
        loop = self._client.loop.asyncio_loop
        self._pending.add(future := asyncio.run_coroutine_threadsafe(call, loop))
        return cast(futures.Future[T], future)

    def shares(self) -> int:
        with suppress(OSError):
            if self._client.status == "running" and (workers := len(self._client.nthreads())):
                return 2 * workers
        if status := self.status():
            warnings.warn(f"{self._address}: {status}", stacklevel=2)
        return 2

    def status(self) -> str:
        if self._client.status == "running":
            with suppress(OSError):
                return "" if self._client.nthreads() else "the cluster has no workers yet"
        self._check_connected()
        return "waiting for the scheduler to come back"

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Disconnect, which abandons the calls that still run. The cluster stays up."""
        for future in list(self._pending):
            future.cancel()
        self._client.close()

    async def _call(self, call: bytes) -> object:
        """Send a call until it ends by itself, or is seen to kill its worker.

        Dask blames a death on every call that the worker held. So a call that Dask gives up is
        sent again, to run alone in its process and under a mark, as `remote.run` describes.
        """
        from distributed import Event, KilledWorker

        mark, cut_off = None, 0
        while True:
            self._check_connected()
            if self._client.status == "running":
                key = f"rsrl-{uuid.uuid4().hex}"
                sent = self._client.submit(remote.run, call, mark, bool(self._setup), key=key)
                try:
                    return await sent
                except (KilledWorker, remote.WorkerDied):
                    if mark and await (event := Event(mark, self._client)).is_set():
                        await event.clear()
                        raise remote.WorkerDied(f"its worker died each time; {_CAUSES}") from None
                    mark = mark or key
                except (futures.CancelledError, OSError) as error:  # as when the cluster restarts
                    cut_off += isinstance(error, OSError)
                    if sent.status == "error" or cut_off > ATTEMPTS:  # its own, or a lasting one
                        raise
                    mark = None
                finally:
                    sent.release()
            await asyncio.sleep(RESEND_SECONDS)

    def _check_connected(self) -> None:
        if self._client.status not in ("running", "connecting"):
            advice = "lost the Dask scheduler; repeat the command to run what is missing"
            raise ConnectionError(errno.ECONNRESET, advice, self._address)


async def _ask(address: str) -> None:
    """Ask who is there. A client would wait for ever at a port that accepts and stays silent."""
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as other:
        if (kind := (await other.identity())["type"]) != "Scheduler":
            raise ValueError(f"a {kind.lower()} answers there")
