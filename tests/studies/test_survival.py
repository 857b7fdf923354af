"""Whatever stops a run, resuming it gives the files of an undisturbed one."""

import gc
import json
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from gymnasium.envs.classic_control import PendulumEnv

from rsrl import InputError
from rsrl.episodes.probes import PROBES
from rsrl.reports.run import _thinned
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

resource = pytest.importorskip("resource")
SMALL = {"max_episode_steps": 5, "action_gain": 0.3, "rho": 0.05, "directions": 2}
TASK = load_task("Pendulum-v1", SMALL | {"steps": 800})  # ten iterations
UNCOUNTED = 4 * PROBES + 3 * 2  # episodes: the probes, and two repeats at iterations 1, 2 and 4


def contents(folder):
    with np.load(folder / "agent.npz") as archive:
        arrays = {name: array.tobytes() for name, array in archive.items()}
    return arrays, (folder / "progress.csv").read_bytes()


def finish(folder, task=TASK):
    Run.resume(task, folder).train()
    return contents(folder)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return finish(tmp_path_factory.mktemp("whole"))


def kill(how, folder):
    command = [sys.executable, Path(__file__).parents[1] / "kills.py", how]
    return json.loads(subprocess.check_output(command, cwd=folder, timeout=600))


def test_sigkill_before_each_write_of_a_run(tmp_path):
    moments = kill("at_every_write", tmp_path)
    assert moments >= 20
    for n in range(moments):
        assert contents(tmp_path / f"killed-{n}") == contents(tmp_path / "whole")


def test_sigkill_at_20_random_moments(tmp_path):
    reached = kill("at_random", tmp_path)
    assert len(reached) == 20
    assert len(set(reached)) > 5
    assert contents(tmp_path / "killed") == contents(tmp_path / "whole")
    assert not list((tmp_path / "killed").glob("*.partial"))


@pytest.fixture
def interruptible():
    stops = signal.SIGINT, signal.SIGTERM
    before = {number: signal.signal(number, signal.default_int_handler) for number in stops}
    yield
    for number, handler in before.items():
        assert signal.signal(number, handler) is signal.default_int_handler


def on_step(monkeypatch, number, act):
    step, calls = PendulumEnv.step, iter(range(10**9))

    def counted(self, action):
        if next(calls) == number + UNCOUNTED * TASK.max_episode_steps:
            act()
        return step(self, action)

    monkeypatch.setattr(PendulumEnv, "step", counted)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    ("signals", "echo", "saved"),
    [
        ([signal.SIGINT], 0, 5),
        ([signal.SIGTERM], 0, 5),
        ([signal.SIGTERM] * 2, 60, 5),
        ([signal.SIGINT] * 2, -1, 0),
    ],
)
def test_a_signal_waits_for_the_iteration_but_a_second_does_not(
    signals, echo, saved, tmp_path, monkeypatch, whole
):
    monkeypatch.setattr("rsrl.core.interrupts.ECHO", echo)
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", 1e9)
    on_step(monkeypatch, 333, lambda: [signal.raise_signal(number) for number in signals])
    with pytest.raises(KeyboardInterrupt):
        Run.start(TASK, tmp_path).train()
    assert Run.open(tmp_path).iterations == saved
    assert finish(tmp_path) == whole


def test_a_crash_leaves_the_run_at_its_checkpoint_to_train_on(tmp_path, monkeypatch, whole):
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", 0)
    on_step(monkeypatch, 333, lambda: 1 / 0)
    run = Run.start(TASK, tmp_path)
    with pytest.raises(ZeroDivisionError):
        run.train()
    assert (run.iterations, run.share_done) == (4, 0.4)
    run.save()
    run.train()
    assert contents(tmp_path) == whole


@pytest.mark.parametrize(("name", "every"), [("progress.csv", 1e9), ("agent.npz", 0)])
def test_a_full_disk_names_the_file_and_spoils_nothing(name, every, tmp_path, monkeypatch, whole):
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", every)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(row):  # room for ten more bytes of history, and for no agent
        if row.iteration == 4:
            room = os.path.getsize(tmp_path / "progress.csv") + 10
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    def train():
        try:
            Run.start(TASK, tmp_path).train(fill)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with pytest.raises(OSError, match=name):
        train()
    assert Run.open(tmp_path).iterations == (0 if every else 3)
    assert not list(tmp_path.glob("*.partial"))
    assert finish(tmp_path) == whole


def test_one_writer_at_a_time_and_none_goes_back(tmp_path, monkeypatch, whole):
    first = Run.start(TASK, tmp_path)
    second = Run.resume(TASK, tmp_path)

    def intrude(row):
        for act in (second.train, second.save, lambda: Run.resume(TASK, tmp_path)):
            with pytest.raises(InputError, match="another process is working on"):
                act()
        read.append(Run.open(tmp_path).iterations)  # reading is free

    read = []
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", 0)
    first.train(intrude)
    assert read == list(range(10))  # each time, the checkpoint before
    with pytest.raises(InputError, match="trained on since"):
        second.save()
    second.train()
    assert second.finished
    assert contents(tmp_path) == whole


def test_a_budget_of_iterations_sets_the_schedules_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", 0)
    settings = {"iterations": 20, "failure": "never", "warmup": 0.22, "anneal": 0.5, "rho": 0.1}
    task = load_task("CartPole-v1", settings | {"directions": 1, "max_episode_steps": 60})
    whole = finish(tmp_path / "whole", task)
    history = Run.open(tmp_path / "whole").history
    assert len(set(np.diff([row.steps for row in history]))) > 5  # steps are no measure here
    expected = 0.1 ** np.clip((np.arange(20) / 20 - 0.22) / 0.5, 0, 1)
    assert [row.rho for row in history] == pytest.approx(expected, rel=0.01)
    for stop in (2, 9, 17):
        with pytest.raises(ZeroDivisionError):
            Run.resume(task, tmp_path / "cut").train(lambda row, n=stop: 1 / (row.iteration - n))
    assert finish(tmp_path / "cut", task) == whole


def test_memory_does_not_grow_with_training(tmp_path, monkeypatch):
    monkeypatch.setattr("rsrl.reports.run.POINTS", 20)
    changes = SMALL | {"max_episode_steps": 1, "directions": 1, "rho": 1, "iterations": 500}
    run, held = Run.start(load_task("Pendulum-v1", changes), tmp_path), {}

    def measure(row):
        if row.iteration == 200:
            tracemalloc.start()
        if row.iteration in (300, 499):
            gc.collect()
            sys._clear_type_cache()  # it holds thousands of names before it is full
            held[row.iteration] = tracemalloc.get_traced_memory()[0]

    try:
        run.train(measure)
    finally:
        tracemalloc.stop()
    assert held[499] - held[300] < 199 * 100  # a row kept in memory takes over 200 bytes
    curve, means = list(_thinned(run)), [row.mean for row in run.history]
    assert [row.mean for row in curve] == pytest.approx(np.reshape(means, (20, 25)).mean(axis=1))
    assert curve[-1].steps == run.agent.num_timesteps
