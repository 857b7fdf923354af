"""Fall rates by splitting and by importance sampling, against a large plain sample. Resumable.

The gain is how many times more steps plain sampling needs for the same error. The error is that of
repeated runs about the plain sample's rate, so it includes any bias, and that sample's own error.

    python benchmarks/samplers.py
"""

from pathlib import Path

import numpy as np
from memo import remembered

import rsrl
from rsrl.audit.searches import Audit
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.studies.task import load_task

FOLDER, CHUNKS = Path("runs/samplers"), 10
HOPPER = "examples/agents/hopper-mean"  # it falls often enough for a plain sample to count
WHITE = {"action_gain": 0, "action_sigma": 0.13}
TRAINING = {"rho": 0.01, "directions": 16, "scenarios": 2, "lr": 0.015, "steps": 4_000_000}
QUIET = WHITE | {"action_sigma": 0.155, "env_args.reset_noise_scale": 0.01}
CASES = {  # the task, its changes, plain episodes, episodes' worth of steps in a run, and runs
    "double pendulum, white noise": ("double-pendulum", WHITE, 300_000, 2000, 20),
    "the same from rest": ("double-pendulum", QUIET, 100_000, 4000, 10),
    "hopper, mean-trained": ("hopper", {}, 10_000, 1000, 5),
}


def audit_of(case, seed):
    task, changes, *_ = CASES[case]
    folder = HOPPER if task == "hopper" else next(FOLDER.glob("agent/runs/*"))
    simulator = Simulator(load_task(task, changes).make_env, 1, None)
    bound = bind(rsrl.CVaRSPSA.load(folder), simulator, True)
    return Audit(simulator, *bound, np.random.default_rng(seed))


def plain(case, seed):
    done = audit_of(case, seed).plainly(1, CASES[case][2] // CHUNKS)[1].episodes
    return float(done.failed.mean()), float(done.steps.mean())


def search(case, sampler, seed, length):
    audit, episodes = audit_of(case, seed), CASES[case][3]
    splits = sampler == "splitting"
    found, _ = audit.by_splitting(episodes * length) if splits else audit.towards_failure(episodes)
    return found.probability, *found.interval, audit.steps


if __name__ == "__main__":
    changes = WHITE | TRAINING | {"importance_sampling": False, "eval_episodes": 100}
    rsrl.sweep("double-pendulum", seeds=1, out=FOLDER / "agent", changes=changes, workers=1)
    for case, (*_, count, _, runs) in CASES.items():
        rate, length = np.mean(
            [remembered(FOLDER, plain, case=case, seed=s) for s in range(CHUNKS)], 0
        )
        print(f"{case}: {rate:.3%} ± {1.96 * np.sqrt(rate * (1 - rate) / count):.3%} of {count:,}")
        for sampler in ("splitting", "importance"):
            key = {"case": case, "sampler": sampler, "length": round(length)}
            rows = [remembered(FOLDER, search, **key, seed=100 + s) for s in range(runs)]
            rates, low, high, steps = np.array(rows).T
            gain = rate * (1 - rate) * length / np.mean((rates - rate) ** 2) / steps.mean()
            half = 1.96 * rates.std(ddof=1) / np.sqrt(runs)
            print(
                f"  {sampler}: {rates.mean():.3%} ± {half:.3%}, "
                f"gain {gain:.1f}, {np.sum((low <= rate) & (rate <= high))} of {runs} cover",
                flush=True,
            )
