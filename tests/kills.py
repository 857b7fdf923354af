"""Trains under SIGKILL, in the current folder. A script, so that each life is a cheap fork."""

import json
import os
import signal
import sys
from itertools import count
from pathlib import Path

import numpy as np

import rsrl.studies.run
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

rsrl.studies.run.SAVE_EVERY = 0
NOISY = {"max_episode_steps": 5, "action_gain": 0.3, "observation_sigma": 0.1, "rho": 0.05}
SMALL = NOISY | {"directions": 2, "scenarios": 4}


def life(task, folder, prepare=lambda: None):
    """Resume in a child process, and say whether it was killed."""
    if not (child := os.fork()):
        prepare()
        Run.resume(task, Path(folder), workers=1).train()
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def at_every_write():
    """A run for each operation that changes the folder, killed just before it."""
    task = load_task("Pendulum-v1", SMALL | {"steps": 160})
    life(task, "whole")
    for n in count():
        writes = count()

        def hook(event, arguments, n=n, writes=writes):
            opens = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if (opens or event == "os.rename") and next(writes) == n:
                die()

        if not life(task, f"killed-{n}", lambda hook=hook: sys.addaudithook(hook)):
            return n
        life(task, f"killed-{n}")


def at_random():
    """One run, killed 20 times, each after a random amount of processor time."""
    task = load_task("Pendulum-v1", SMALL | {"steps": 12_000})
    life(task, "whole")
    whole = sum(os.times()[2:4])
    reached = []
    for share in np.random.default_rng(0).uniform(0, 0.06, 20):

        def arm(share=share):
            signal.signal(signal.SIGPROF, die)
            signal.setitimer(signal.ITIMER_PROF, share * whole)

        if life(task, "killed", arm):
            begun = Path("killed/run.json").exists()
            reached.append(Run.open(Path("killed")).iterations if begun else 0)
    life(task, "killed")
    return reached


if __name__ == "__main__":
    Run.start(load_task("Pendulum-v1", SMALL | {"steps": 1}), Path("warm")).train()
    print(json.dumps(globals()[sys.argv[1]]()))
