"""Where jobs run: in local processes or on a Dask cluster, both as ``concurrent.futures``."""

import asyncio
import errno
import multiprocessing.resource_tracker
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import loky
from loky.backend import resource_tracker

from rsrl.core.checks import InputError, check_count
from rsrl.studies.sweeps.job import Job, Outcome, work

ATTEMPTS = 3  # deaths of its worker, after which a run counts as failed
CONNECT_SECONDS = 5
_ONE_THREAD = {f"{x}_NUM_THREADS": "1" for x in ("OMP", "OPENBLAS", "MKL")}


class Engine(NamedTuple):
    """``window`` is how many jobs to hand over at a time. ``status`` says why none runs."""

    submit: Callable[[Job], Future[Outcome]]
    window: int
    threads: int
    shares_files: bool
    status: Callable[[], str] = str


def open_engine(workers: int | None, cluster: Any, runs: int) -> AbstractContextManager[Engine]:
    if cluster is None:
        wanted = loky.cpu_count() if workers is None else check_count("workers", workers)
        return _local(min(wanted, runs))
    if workers is not None:
        raise InputError("--workers cannot apply to a cluster, which has its own; leave it out")
    return _dask(cluster)


def threads_each(workers: int) -> int:
    """The cores, shared out. ``OMP_NUM_THREADS`` caps a worker's share."""
    share, cap = loky.cpu_count() // workers, os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(share, int(cap)) if cap.isdecimal() else share)


@contextmanager
def _local(workers: int) -> Iterator[Engine]:
    """Each worker is a pool of one, so that its death breaks no other's run."""
    lifeline, holder = multiprocessing.Pipe(duplex=False)
    pools: dict[int, Any] = {}

    def attempt(job: Job) -> Outcome:
        slot = threading.get_ident()
        for _ in range(ATTEMPTS):
            if holder.closed:
                break
            if slot not in pools:
                pools[slot] = loky.ProcessPoolExecutor(
                    1, initializer=_follow, initargs=(lifeline,), env=_ONE_THREAD
                )
            try:
                return pools[slot].submit(work, job).result()
            except BrokenExecutor:
                pools.pop(slot).shutdown()
        raise RuntimeError(
            f"its worker died {ATTEMPTS} times; the environment may crash, or memory run out"
        )

    def submit(job: Job) -> Future[Outcome]:
        return threads.submit(attempt, job)

    threads = ThreadPoolExecutor(workers, initializer=_deafen)
    try:
        yield Engine(submit, 2 * workers, threads_each(workers), shares_files=True)
    finally:
        holder.close()
        threads.shutdown(cancel_futures=True)
        for pool in pools.values():
            pool.shutdown(kill_workers=True)
        lifeline.close()


def _deafen() -> None:
    """Hold Ctrl-C back from this thread, and so from its workers even while they start."""
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # which would undo the mask, if it started later
        multiprocessing.resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _follow(lifeline: Any) -> None:
    """End this worker when the sweep closes the pipe, as it does even if it is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the sweep's to handle
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: Any) -> Iterator[Engine]:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"cluster must be an address like tcp://host:8786, got {address!r}")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask; run pip install "rsrl[dask]"') from None
    try:
        with ThreadPoolExecutor(1) as aside:  # a notebook's own thread has a loop already
            aside.submit(asyncio.run, _knock(address)).result()
        client = Client(address, timeout=2 * CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        reason = "nothing answers" if isinstance(error, OSError) else str(error)
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {reason}; "
            "start one with `dask scheduler`, and pass the address that it prints"
        ) from None

    def status() -> str:
        with suppress(OSError):
            if client.status == "running":
                return "" if client.nthreads() else "the cluster has no workers yet"
        advice = "lost the Dask scheduler; repeat the command to run what is missing"
        raise ConnectionError(errno.ECONNRESET, advice, address)

    with client:
        yield Engine(partial(client.get_executor(pure=False).submit, work), 1000, 1, False, status)


async def _knock(address: str) -> None:
    """Ask who is there. A client would wait for ever at a port that accepts and stays silent."""
    from distributed import Security, rpc

    arguments = Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS), rpc(address, connection_args=arguments) as other:
        if (kind := (await other.identity())["type"]) != "Scheduler":
            raise ValueError(f"a {kind.lower()} answers there")
