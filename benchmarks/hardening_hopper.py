"""Harden RL Baselines3 Zoo's Hopper at two budgets, and try short runs on good bases.

    python benchmarks/hardening_hopper.py ZOO/ppo/Hopper-v3_1

It prints two tables of docs/results/hardening.md, and resumes from runs/hardening-hopper.
"""

import argparse
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from memo import pool, remembered

import rsrl
from rsrl.policies.external import ExternalPolicy
from rsrl.studies.hardening import keep_no_worse
from rsrl.studies.run import env_of

FOLDER, SEEDS = Path("runs/hardening-hopper"), range(400, 403)
COUNTED = {0: 1500, 1_000_000: 1500, 10_000_000: 3000}  # episodes, by the steps of training
SHORT, SHORT_SEEDS, SHORT_COUNTED = 15_000, range(400, 410), 1000
GOOD_BASES = {
    "CartPole-v1": {"base": "hardening_hopper:cart", "observation_sigma": 0.15},
    "InvertedPendulum-v5": {"base": "hardening_hopper:pole", "action_gain": 0.5},
}


def cart(seen: np.ndarray) -> int:
    return int(seen @ [0.01, 0.05, 1, 0.5] > 0)


def pole(seen: np.ndarray) -> np.ndarray:
    return np.array([seen @ [0.1, 3, 0.2, 0.6]])


def counted(run: rsrl.Run, episodes: int) -> dict[str, Any]:
    """Monte Carlo episodes that neither training nor the run's own tests have met."""
    result = rsrl.evaluate(
        run.agent, env_of(run), 1, episodes, 77, importance_sampling=False, workers=1
    )
    return {"falls": int(result.sample.failed.sum()), "mean": result.mean}


def hopper(zoo: str, steps: int, seed: int) -> dict[str, Any]:
    task = rsrl.load_task(
        "Hopper-v5", {"base": zoo, "action_gain": 0.1, "steps": steps, "seed": seed}
    )
    (run := rsrl.Run.resume(task, FOLDER / f"{steps}-{seed}", 1)).train()
    return counted(run, COUNTED[steps])


def short(env: str, seed: int, steps: int) -> dict[str, Any]:
    """What `rsrl train --base` keeps, and whether it had to go back."""
    changes = {"steps": steps, "seed": seed, "rho": 0.1, "max_episode_steps": 100}
    task = rsrl.load_task(env, GOOD_BASES[env] | changes | {"eval_episodes": 300})
    (run := rsrl.Run.resume(task, FOLDER / f"{env}-{steps}-{seed}", 1)).train()
    outcome = keep_no_worse(run)
    return counted(run, SHORT_COUNTED) | {"went back": bool(outcome and outcome.rejected)}


def speed(zoo: str, compiled: bool) -> float:
    """Steps for each second of one core's time, on batches of 64, with or without compiling."""
    changes = {"base": zoo, "action_gain": 0.1, "directions": 8, "scenarios": 4}
    task = rsrl.load_task("Hopper-v5", changes | {"steps": 1_000_000})
    marks = []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if not compiled:
            stack.enter_context(mock.patch.object(ExternalPolicy, "plain", None))
        run = rsrl.Run.start(task, Path(folder, "run"), 1)
        run.train(lambda row: marks.append((row.steps, time.process_time())))
    steps, seconds = np.subtract(marks[-1], marks[0])
    return float(steps / seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("zoo")
    zoo = parser.parse_args().zoo
    with pool() as workers:
        submit = partial(workers.submit, remembered, FOLDER / "rows")
        jobs = {}
        for env in GOOD_BASES:
            jobs[f"{env}, the base"] = [submit(short, env=env, seed=0, steps=0)]
            jobs[env] = [submit(short, env=env, seed=seed, steps=SHORT) for seed in SHORT_SEEDS]
        for steps, episodes in COUNTED.items():
            seeds = SEEDS if steps else SEEDS[:1]
            name = f"Hopper, {steps:,} steps, {episodes:,} episodes"
            jobs[name] = [submit(hopper, zoo=zoo, steps=steps, seed=seed) for seed in seeds]
        for name, own in jobs.items():
            rows = [job.result() for job in own]
            columns = (", ".join(f"{row[key]:.0f}" for row in rows) for key in rows[0])
            print("|", " | ".join([name, *columns]), "|", flush=True)
    print(f"{speed(zoo, True):,.0f} steps a second, and {speed(zoo, False):,.0f} in NumPy.")


if __name__ == "__main__":
    main()
