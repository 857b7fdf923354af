"""What Dask costs for each block of episodes, and so how many workers an audit can use.

python benchmarks/cluster.py [--quick]

The scheduler and the caller share this process, whose CPU time is the part that no worker lessens.
Its rise with the number of blocks, for the same episodes, is their cost.
"""

import logging
import math
import sys
import time
from statistics import median
from unittest.mock import patch

import numpy as np
from distributed import LocalCluster

import rsrl
from rsrl.audit.runner import PIECE_STEPS
from rsrl.core.executor import DaskExecutor

CALLS, EPISODES, ROUNDS = (20, 100, 1) if "--quick" in sys.argv else (500, 1500, 3)
SHARES = 4, 64  # blocks to a piece of work, as on 2 workers and on 32
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}


def damp(observation: np.ndarray) -> np.ndarray:
    return np.clip(-observation[2:], -2, 2)


def audit(cluster: str | None, shares: int = 1) -> tuple[float, int, int]:
    """This process's CPU seconds, the blocks that it sent, and the steps."""
    send = DaskExecutor.submit
    with (
        patch.object(DaskExecutor, "submit", autospec=True, side_effect=send) as sent,
        patch.object(DaskExecutor, "shares", return_value=shares),
    ):
        began = time.process_time()
        result = rsrl.evaluate(
            damp, "Pendulum-v1", 0.1, EPISODES, 0, importance_sampling=False, cluster=cluster
        )
        return time.process_time() - began, sent.call_count, result.steps


def empty_call(cluster: str) -> float:
    with DaskExecutor(cluster) as executor:
        began = time.process_time()
        list(executor.map(abs, range(CALLS)))
        return (time.process_time() - began) / CALLS


if __name__ == "__main__":
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, **options, **LOOPBACK) as local:
        empty = median(empty_call(local.scheduler_address) for _ in range(ROUNDS))
        rounds = [[audit(local.scheduler_address, n) for n in SHARES] for _ in range(ROUNDS)]
    block = median((many[0] - few[0]) / (many[1] - few[1]) for few, many in rounds)
    seconds, _, steps = audit(None)
    piece = seconds / steps * PIECE_STEPS
    # A piece on n workers, two blocks each, takes piece / n + 2 n block.
    best = math.sqrt(piece / (2 * block))
    print(f"an empty call: {1e3 * empty:.1f} ms")
    print(f"each further block: {1e3 * block:.1f} ms")
    print(f"a piece of {PIECE_STEPS:,} steps on one core: {piece:.2f} s")
    print(f"fastest on {best:.0f} workers, at {best / 2:.1f} times one")
