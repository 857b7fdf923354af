"""What docs/results/speed.md says of `rsrl train`: kills, memory, and the time to start.

python benchmarks/runs.py kills|memory|help
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RSRL = [sys.executable, "-m", "rsrl"]
ALWAYS_SAVING = [
    sys.executable,
    "-c",
    "import rsrl.cli, rsrl.studies.run as run; run.SAVE_EVERY = 0; rsrl.cli.main()",
]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def train(folder: Path, *changes: str, program: list[str] = RSRL) -> subprocess.Popen:
    options = [word for change in ("eval_episodes=100", *changes) for word in ("--set", change)]
    command = [*program, "train", "double-pendulum", "--out", str(folder), "--resume", *options]
    return subprocess.Popen([*command, "--workers", "1"], **QUIET)


def saved(folder: Path) -> dict[str, bytes]:
    if not (folder / "agent.npz").exists():
        return {}
    with np.load(folder / "agent.npz") as archive:
        return {name: array.tobytes() for name, array in archive.items()}


def rows(folder: Path) -> int:
    history = folder / "progress.csv"
    return history.read_text().count("\n") - 1 if history.exists() else 0


def kills(folder: Path) -> None:
    """Three kills as the program starts, and the rest soon after random iterations."""
    rng, budget, checkpoints = np.random.default_rng(0), "iterations=200", set()
    assert train(folder / "whole", budget).wait() == 0
    for iteration in [0] * 3 + sorted(rng.choice(190, 17, replace=False) + 1):
        process = train(folder / "killed", budget, program=ALWAYS_SAVING)
        while rows(folder / "killed") < iteration and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.03 if iteration else 3))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        checkpoints.add(saved(folder / "killed").get("header"))
    assert train(folder / "killed", budget).wait() == 0
    whole, cut = (
        (saved(run), (run / "progress.csv").read_bytes())
        for run in (folder / "whole", folder / "killed")
    )
    print(f"20 kills, at {len(checkpoints)} checkpoints; identical files: {whole == cut}")


def memory(folder: Path) -> None:
    """Tiny iterations, so that anything kept for each would show."""
    tiny = "episode_steps=2", "directions=1", "scenarios=2", "rho=1"
    assert train(folder / "warm", "steps=1", *tiny).wait() == 0  # compiling takes memory too
    for steps in (10_000, 100_000):
        _, status, usage = os.wait4(train(folder / "run", f"steps={steps}", *tiny).pid, 0)
        assert status == 0
        done = rows(folder / "run")
        print(f"{steps:,} steps, {done:,} iterations: peak {usage.ru_maxrss / 1024:.1f} MiB")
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
    if len(sys.argv) != 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        studies[sys.argv[1]](Path(scratch))
