"""A quick environment for sweeps that can be made to fail or to wait, and tools to test them."""

import csv
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import pytest
from toys import Bet

from rsrl.studies import run

ENV = "sweeping:Wager-v0"
SMALL = {"steps": 320, "rho": 0.2, "eval_episodes": 50}  # five iterations
PATIENCE = 120  # seconds, for a loaded machine


class Wager(Bet):
    """With ``fate="wait"`` it stops part-way through training while $RSRL_TEST_GATE/shut exists."""

    def __init__(self, fate="none", note=""):
        super().__init__()
        if fate == "unmakeable":
            raise ValueError("no such fate")
        self.fate = fate

    def step(self, action):
        if self.fate == "raise":
            raise RuntimeError("=lost <b>all</b>")
        if self.fate == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fate == "print":
            print("chatter")
        gate = Path(os.environ.get("RSRL_TEST_GATE", "no gate"))
        if self.fate == "wait" and (gate / "shut").exists():
            run.SAVE_EVERY = 0
            Wager.steps += 1
            if Wager.steps == 200:
                (gate / f"{os.getpid()}.pid").touch()
                until(lambda: not (gate / "shut").exists())
        observation, reward, *rest = super().step(action)
        return observation, reward + float(action[0]) * self.z, *rest  # so that seeds differ

    steps = 0


gym.register("Wager-v0", "sweeping:Wager")  # by name, since pytest imports this file twice


def until(condition):
    end = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.05)
    return value


def table(folder):
    with Path(folder, "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def figures(folder):
    """All of results.csv but the timings."""
    return [row | {"seconds": None} for row in table(folder)]


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Makes sweeps run in this process, and lists the jobs that they start."""
    from rsrl.core.executor import Executor

    jobs = []

    class Here(ThreadPoolExecutor, Executor):
        window = 2

        def submit(self, work, job):
            return super().submit(lambda: jobs.append(job) or work(job))

        def shutdown(self, **_):
            super().shutdown()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsrl.core.executor.LocalExecutor", lambda *_, **__: Here(1))
    return jobs


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("rsrl.reports.sweep_page.write_report", lambda *_: None)
