"""Local workers. Sweeps test them under signals."""

import os
from concurrent.futures import BrokenExecutor
from functools import partial

import pytest

from rsrl.core.executor import LocalExecutor


def test_calls_run_after_the_setup_in_another_process(tmp_path):
    with LocalExecutor(1, setup=partial(os.chdir, tmp_path)) as executor:
        assert list(executor.map(pow, [2, 3, 4], [3, 2, 1])) == [8, 9, 4]
        assert tmp_path.samefile(executor.submit(os.getcwd).result())
        assert executor.submit(os.getpid).result() != os.getpid()


def test_a_call_whose_worker_dies_starts_again_only_if_asked(tmp_path):
    def dies_once(mark):
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return "done"

    with LocalExecutor(1, retry=True) as executor:
        assert executor.submit(dies_once, tmp_path / "first").result() == "done"
    with LocalExecutor(1) as executor, pytest.raises(BrokenExecutor):
        executor.submit(dies_once, tmp_path / "second").result()
