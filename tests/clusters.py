"""A Dask cluster on this machine's loopback."""

import logging
from contextlib import contextmanager, suppress

import pytest

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.FATAL}


@contextmanager
def local_cluster(**options):
    """It gives a call up when one worker has died under it, to be quick."""
    distributed = pytest.importorskip("distributed")
    options |= {"scheduler_kwargs": {"dashboard": False, "allowed_failures": 0}}
    cluster = distributed.LocalCluster(threads_per_worker=2, **LOOPBACK, **options)
    try:
        yield cluster
    finally:
        # Dask can wait for ever on a worker that was restarting. That one ends with this process.
        with suppress(TimeoutError):
            cluster.close(timeout=20)
