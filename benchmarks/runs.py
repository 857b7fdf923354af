"""What docs/tasks.md says of `rsrl train`: kills, memory, and the time to start.

python benchmarks/runs.py kills|memory|help
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RSRL = [sys.executable, "-m", "rsrl"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def train(folder: Path, *changes: str) -> subprocess.Popen:
    options = [word for change in ("eval_episodes=100", *changes) for word in ("--set", change)]
    command = [*RSRL, "train", "double-pendulum", "--out", str(folder), "--resume", *options]
    return subprocess.Popen([*command, "--workers", "1"], **QUIET)


def saved(folder: Path) -> dict[str, bytes]:
    if not (folder / "agent.npz").exists():
        return {}
    with np.load(folder / "agent.npz") as archive:
        return {name: array.tobytes() for name, array in archive.items()}


def kills(folder: Path, steps: str = "4e6") -> None:
    """Twenty kills, each up to 16 s after a start; a checkpoint comes every 10 s."""
    assert train(folder / "whole", f"steps={steps}").wait() == 0
    killed, checkpoints = 0, set()
    for delay in np.random.default_rng(0).uniform(0, 16, 20):
        process = train(folder / "killed", f"steps={steps}")
        try:
            assert process.wait(delay) == 0
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            killed += 1
            checkpoints.add(saved(folder / "killed").get("header"))
    assert train(folder / "killed", f"steps={steps}").wait() == 0
    whole, cut = (
        (saved(run), (run / "progress.csv").read_bytes())
        for run in (folder / "whole", folder / "killed")
    )
    print(f"{killed} kills, at {len(checkpoints)} checkpoints; identical files: {whole == cut}")


def memory(folder: Path) -> None:
    """Tiny iterations, so that anything kept for each would show."""
    tiny = "episode_steps=2", "directions=1", "scenarios=2", "rho=1"
    for steps in (20_000, 200_000):
        _, status, usage = os.wait4(train(folder / "run", f"steps={steps}", *tiny).pid, 0)
        assert status == 0
        rows = (folder / "run" / "progress.csv").read_text().count("\n") - 1
        print(f"{steps:,} steps, {rows:,} iterations: peak {usage.ru_maxrss / 1024:.1f} MiB")
        shutil.rmtree(folder / "run")


def start(folder: Path) -> None:
    times = []
    for _ in range(11):
        began = time.perf_counter()
        subprocess.run([*RSRL, "--help"], check=True, **QUIET)
        times.append(time.perf_counter() - began)
    print(f"rsrl --help: median {np.median(times):.2f} s")


if __name__ == "__main__":
    studies = {"kills": kills, "memory": memory, "help": start}
    if not sys.argv[1:] or sys.argv[1] not in studies:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        studies[sys.argv[1]](Path(scratch), *sys.argv[2:])
