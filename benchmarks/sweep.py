"""What a second worker gains, and what the engine costs beside the same runs in a plain loop.

python benchmarks/sweep.py [--quick]
"""

import os
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import psutil

import rsrl
from rsrl.studies.task import load_task

QUICK = "--quick" in sys.argv
REAL = {"steps": 1000 if QUICK else 14_400_000, "eval_episodes": 200 if QUICK else 10_000}
TINY = {"steps": 1, "max_episode_steps": 2, "directions": 1, "scenarios": 1, "eval_episodes": 2}
RATES = [0.01 * (k + 1) for k in range(10)]


def seconds(task: str, grid: dict, seeds: int, changes: dict, workers: int) -> float:
    """A whole sweep: its checks, the start of its workers, its files and its report."""
    Path("runs").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="runs") as out:  # on the disk that real sweeps use
        began = time.perf_counter()
        done = rsrl.sweep(task, grid, seeds, out=out, changes=changes, workers=workers)
        assert not done.failed
        return time.perf_counter() - began


def in_a_loop(seeds: int) -> float:
    """The tiny runs in this process, with no files."""
    began = time.perf_counter()
    for lr in RATES:
        task = load_task("Pendulum-v1", TINY | {"lr": lr})
        for seed in range(seeds):
            agent = rsrl.CVaRSPSA(task.make_env, seed=seed, **asdict(task.settings))
            rsrl.evaluate(agent.learn(task.steps), task.make_env, episodes=task.eval_episodes)
    return time.perf_counter() - began


def overhead(seeds: int) -> None:
    """Memory is the resident size of each process, at its peak."""
    stop, peaks, own = threading.Event(), {"sweep": 0, "worker": 0}, psutil.Process()

    def watch() -> None:
        while not stop.wait(0.5):
            with suppress(psutil.Error):
                sizes = [child.memory_info().rss for child in own.children()]
                peaks["worker"] = max([peaks["worker"], *sizes])
                peaks["sweep"] = max(peaks["sweep"], own.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        swept = seconds("Pendulum-v1", {"lr": RATES}, seeds, TINY, workers=1)
    finally:
        stop.set()
    runs, plain = len(RATES) * seeds, in_a_loop(seeds)
    print(
        f"{runs:,} tiny runs: {swept:.1f} s, and {plain:.1f} s in a plain loop: "
        f"{1000 * (swept - plain) / runs:.0f} ms each in overhead. Peak memory: "
        + ", ".join(f"{name} {size / 1e6:.0f} MB" for name, size in peaks.items()),
        flush=True,
    )


def speed_up() -> None:
    grid, seeds = {"lr": [0.1, 0.25]}, 1 if QUICK else 8
    seconds("glucose", {}, 1, {"steps": 1, "eval_episodes": 2}, 1)  # compiles the simulator
    one, two = (seconds("glucose", grid, seeds, REAL, workers) for workers in (1, 2))
    print(
        f"{2 * seeds} glucose runs: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times"
    )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # one thread a worker, even for a lone one
    for seeds in (1, 3) if QUICK else (10, 100):
        overhead(seeds)
    speed_up()
