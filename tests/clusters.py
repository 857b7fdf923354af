"""A Dask cluster on this machine's loopback."""

import logging
from contextlib import contextmanager

import pytest

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.FATAL}


@contextmanager
def local_cluster(**options):
    """It gives a call up when one worker has died under it, to be quick."""
    distributed = pytest.importorskip("distributed")
    options |= {"scheduler_kwargs": {"dashboard": False, "allowed_failures": 0}}
    with distributed.LocalCluster(threads_per_worker=2, **LOOPBACK, **options) as cluster:
        yield cluster
