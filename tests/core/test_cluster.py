"""The executor on a Dask cluster whose workers die, restart and outlive their callers."""

import os
import sys
import time

import pytest
from clusters import local_cluster
from sweeping import PATIENCE, until

from rsrl.core.executor import DaskExecutor
from rsrl.core.remote import WorkerDied

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(n_workers=1) as cluster:
        yield cluster


@pytest.fixture
def executor(cluster):
    with DaskExecutor(cluster.scheduler_address) as executor:
        yield executor


def test_a_call_that_kills_its_worker_fails_alone(executor, tmp_path):
    def sound(begun=tmp_path / "begun"):
        first = not begun.exists()
        begun.touch()
        time.sleep(PATIENCE if first else 0.3)  # so it is there when the worker first dies
        return "done"

    def crash(begun=tmp_path / "begun"):
        while not begun.exists():
            time.sleep(0.01)
        os._exit(1)

    innocent, guilty = executor.submit(sound), executor.submit(crash)
    assert innocent.result(PATIENCE) == "done"
    assert isinstance(guilty.exception(PATIENCE), WorkerDied)


def test_a_lost_result_does_not_hang(cluster, executor, tmp_path, monkeypatch):
    def die_on_fetch(dask_worker):
        dask_worker.handlers["get_data"] = lambda *_, **__: os._exit(1)

    def dies_the_second_time(count=tmp_path / "count"):
        with count.open("a") as file:
            file.write("x")
        return os._exit(1) if count.read_text() == "xx" else count.read_text()

    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(1)
        client.run(die_on_fetch)
    monkeypatch.setattr(cluster.scheduler.rpc, "timeout", 3)  # it calls the dead worker that long
    assert executor.submit(dies_the_second_time).result(PATIENCE) == "xxx"


@pytest.mark.parametrize("error", [OSError, ConnectionError, KeyError])
def test_a_call_s_own_error_is_not_taken_for_the_cluster_s(executor, error, tmp_path):
    def fails(mark=tmp_path / "mark"):
        mark.touch(exist_ok=False)  # a second try would raise another error
        raise error("mine")

    assert repr(executor.submit(fails).exception(PATIENCE)) == repr(error("mine"))


def test_workers_see_an_edit_to_a_module_or_to_one_that_it_imports(executor, tmp_path):
    def gravity(folder=str(tmp_path)):
        sys.path.append(folder)
        return __import__("my_env").G

    (tmp_path / "my_env.py").write_text("from my_constants import G")
    for value in (10, 200):
        (tmp_path / "my_constants.py").write_text(f"G = {value}")
        assert executor.submit(gravity).result(PATIENCE) == value


def test_calls_outlive_a_restart():
    with (
        local_cluster(n_workers=0, processes=False, protocol="tcp") as cluster,
        DaskExecutor(cluster.scheduler_address) as executor,
    ):
        calls = [executor.submit(pow, 2, n) for n in range(3)]
        until(lambda: len(cluster.scheduler.tasks) == 3)
        assert executor.status() == "the cluster has no workers yet"
        with distributed.Client(cluster, set_as_default=False) as other:
            other.restart()
        cluster.scale(1)
        assert [call.result(PATIENCE) for call in calls] == [1, 2, 4]


def test_calls_outlive_a_broken_connection(cluster, executor, tmp_path):
    def waits(begun=tmp_path / "begun", cut=tmp_path / "cut"):
        begun.touch()
        while not cut.exists():
            time.sleep(0.01)
        return "done"

    call = executor.submit(waits)
    until((tmp_path / "begun").exists)
    scheduler = cluster.scheduler
    (name,) = {who.client_key for task in scheduler.tasks.values() for who in task.who_wants}
    connection = scheduler.client_comms[name]
    scheduler.loop.add_callback(connection.comm.abort)
    until(lambda: scheduler.client_comms.get(name) not in (None, connection))
    (tmp_path / "cut").touch()
    assert call.result(PATIENCE) == "done"
