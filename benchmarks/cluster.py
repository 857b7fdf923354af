"""An audit on Dask: whether it is the local one, what a block costs, and how far it scales.

python benchmarks/cluster.py [--quick]

The scheduler and the caller share this process, whose CPU time is the part that no worker lessens.
Its rise with the number of blocks, for the same episodes, is their cost.
"""

import logging
import math
import os
import signal
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from distributed import LocalCluster

import rsrl
from rsrl.core.executor import DaskExecutor
from rsrl.sampling.config import LIMITS
from rsrl.sampling.runner import Runner

CALLS, EPISODES, ROUNDS = (20, 100, 1) if "--quick" in sys.argv else (500, 600, 3)
SHARES = 4, 64  # blocks to a piece of work, as on 2 workers and on 32
KILLED_AT = 10  # the block at whose sending a worker is killed
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.FATAL}


class Audit(NamedTuple):
    seconds: float  # of this process's CPU
    blocks: int
    figures: tuple


def damp(observation: np.ndarray) -> np.ndarray:
    return -0.25 * observation[2:]


def audit(cluster: str | None, shares: int = 4, kill: Callable[[], None] | None = None) -> Audit:
    submit = DaskExecutor.submit

    def send(*call: object) -> object:
        if kill and sent.call_count == KILLED_AT:
            kill()
        return submit(*call)

    with (
        patch.object(DaskExecutor, "submit", autospec=True, side_effect=send) as sent,
        patch.object(DaskExecutor, "shares", return_value=shares),
        patch.object(Runner, "_ahead", return_value=0),  # the same pieces, whatever the shares
    ):
        began = time.process_time()
        result = rsrl.evaluate(
            damp, "Pendulum-v1", 0.1, EPISODES, 0, importance_sampling=False, cluster=cluster
        )
    figures = result.sample.returns.tolist(), result.cvar_interval, result.worst, result.steps
    return Audit(time.process_time() - began, sent.call_count, figures)


def empty_call(cluster: str) -> float:
    with DaskExecutor(cluster) as executor:
        began = time.process_time()
        list(executor.map(abs, range(CALLS)))
        return (time.process_time() - began) / CALLS


if __name__ == "__main__":
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, **options, **LOOPBACK) as local:
        address, worker = local.scheduler_address, local.workers[0]
        empty = median(empty_call(address) for _ in range(ROUNDS))
        audit(address)  # the workers' imports
        rounds = [[audit(address, n) for n in SHARES] for _ in range(ROUNDS)]
        victim = worker.pid
        bereft = audit(address, kill=lambda: os.kill(victim, signal.SIGKILL))
        assert worker.pid != victim
    here = audit(None)
    print(f"equal to the local audit: {all(x.figures == here.figures for r in rounds for x in r)}")
    print(f"and with a worker killed: {bereft.figures == here.figures}")
    block = median((b.seconds - a.seconds) / (b.blocks - a.blocks) for a, b in rounds)
    print(f"an empty call: {1e3 * empty:.1f} ms")
    print(f"each further block: {1e3 * block:.1f} ms")
    # Many workers get a whole round at a time, two blocks each: it takes work / n + 2 n block.
    work = here.seconds / EPISODES * LIMITS.round_episodes
    best = math.sqrt(work / (2 * block))
    print(f"a round of {LIMITS.round_episodes:,} episodes on one core: {work:.0f} s")
    print(f"fastest on {best:.0f} workers, at {best / 2:.0f} times one")
