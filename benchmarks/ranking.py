"""Rank eight checkpoints whose failure rates are known, on many seeds.

    python benchmarks/ranking.py

It prints a table of docs/results/deploying.md, and resumes from runs/ranking.
"""

from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from memo import pool, remembered
from scipy.stats import norm

from rsrl.audit.ranking import rank

STEPS, SEEDS = 4, range(1000, 1020)
RATIOS = np.array([4, 12, 2, 1, 25, 3, 2, 6])  # each one's rate, over that of the best
FIELDS = {  # the rates, and an audit's episodes
    "from 2%, with the next two at 4%": (0.02 * RATIOS, 2000),
    "from 1e-5, with the next two at 2e-5": (1e-5 * RATIOS, 5000),
    "all at 2%": (np.full(8, 0.02), 2000),
    "all at 1e-5": (np.full(8, 1e-5), 5000),
}


class Gusts(gym.Env):
    """Each policy fails by a gust of its own, so sharing episodes gives a ranking no help."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> tuple:
        self.t += 1
        failed = bool(self.np_random.normal(size=8)[int(action[0])] > action[1])
        return np.zeros(1, np.float32), 1.0, False, self.t == STEPS, {"failure": failed}


def constant(action: np.ndarray, observation: np.ndarray) -> np.ndarray:
    return action


def ranked(field: str, seed: int) -> dict[str, Any]:
    rates, episodes = FIELDS[field]
    limits = norm.isf(1 - (1 - rates) ** (1 / STEPS))
    policies = [partial(constant, np.array(action)) for action in enumerate(limits)]
    result = rank(policies, Gusts, 1, episodes, seed)
    best = [rates[x.place] == rates.min() for x in result.contenders]
    return {
        "first": bool(best[0]),
        "kept": bool(any(best)),
        "named": len(best) == 1,
        "steps": sum(x.steps for x in result.standings) / (len(rates) * episodes * STEPS),
    }


if __name__ == "__main__":
    print("| Rates | Episodes | The best came first | It stayed | A winner was named | Steps |")
    with pool() as workers:
        submit = partial(workers.submit, remembered, Path("runs/ranking"), ranked)
        jobs = {field: [submit(field=field, seed=seed) for seed in SEEDS] for field in FIELDS}
        for field, own in jobs.items():
            rows = [job.result() for job in own]
            counts = (str(sum(row[key] for row in rows)) for key in ("first", "kept", "named"))
            steps = [row["steps"] for row in rows]
            cells = field, f"{FIELDS[field][1]:,}", *counts, f"{min(steps):.3f} to {max(steps):.3f}"
            print("|", " | ".join(cells), "|", flush=True)
