"""The study behind docs/results/hardening.md: residuals on RL Baselines3 Zoo's PPO agents.

ZOO is a clone of DLR-RM/rl-trained-agents. It needs Box2D and Stable-Baselines3, and is resumable.

    python benchmarks/hardening.py ZOO [lander] [walker]
"""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from memo import pool, remembered

import rsrl
from rsrl.core.wording import number


class Problem(NamedTuple):
    env: str
    agent: str
    steps: int  # of each residual
    audited: int  # episodes
    counted: int
    seeds: range


FOLDER = Path("runs/hardening")
PROBLEMS = {
    "lander": Problem(
        "LunarLanderContinuous-v3",
        "ppo/LunarLanderContinuous-v2_1",
        1_500_000,
        2000,
        4000,
        range(300, 302),
    ),
    "walker": Problem(
        "BipedalWalker-v3", "ppo/BipedalWalker-v3_1", 3_000_000, 100, 300, range(300, 301)
    ),
}
AIMS = {"mean": 1, "tail": 0.01}
CRASH, ABREAST = -100, 50  # the last reward of a failure in both; episodes that share a predict


def count(policy, name, episodes, first_seed):
    """Failures and the mean return, from a plain loop over Gymnasium's own environment."""
    failures, total = 0, 0.0
    for first in range(first_seed, first_seed + episodes, ABREAST):
        envs = [gym.make(name) for _ in range(ABREAST)]
        seen = {env: env.reset(seed=first + i)[0] for i, env in enumerate(envs)}
        while seen:
            actions = policy.predict(np.array(list(seen.values())), deterministic=True)[0]
            for env, action in zip(list(seen), actions, strict=True):
                seen[env], reward, terminated, truncated, _ = env.step(action)
                total += float(reward)
                if terminated or truncated:
                    failures += bool(reward == CRASH)
                    del seen[env]
    return failures, total / episodes


def arm(zoo, name, seed, rho=None):
    """What `rsrl train ENV --base AGENT` does, and then a count. Without ``rho``, the base."""
    problem = PROBLEMS[name]
    changes = {"base": str(Path(zoo, problem.agent)), "seed": seed, "rho": rho or AIMS["tail"]}
    changes |= {"steps": problem.steps if rho else 0, "eval_episodes": problem.audited}
    task = rsrl.load_task(problem.env, changes | {"eval_rho": AIMS["tail"]})
    run = rsrl.Run.resume(task, FOLDER / f"{name}-{rho}-{seed}", workers=1)
    run.train()
    run.save(audit := run.evaluate())
    failures, mean = count(run.agent, problem.env, problem.counted, 10**6 * seed)
    row = {"failure_rate": audit.failure_rate, "failure_interval": audit.failure_interval}
    return row | {"warned": bool(audit.warnings), "failures": failures, "mean": mean}


def study(zoo, name, workers):
    def submit(seed, **options):
        options |= {"zoo": zoo, "name": name, "seed": seed}
        return workers.submit(remembered, FOLDER / "rows", arm, **options)

    seeds = PROBLEMS[name].seeds
    jobs = {(name, "none", ""): submit(seeds[0])}
    return jobs | {(name, aim, s): submit(s, rho=rho) for aim, rho in AIMS.items() for s in seeds}


def report(rows):
    with (FOLDER / "hardening.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["Agent", "Residual", "Seed", "Audit's failure rate", "Counted", "Mean"])
        for (name, *rest), row in rows.items():
            rate = "{:.2g} ({:.2g} to {:.2g})".format(row["failure_rate"], *row["failure_interval"])
            counted = f"{row['failures']} of {PROBLEMS[name].counted}"
            table.writerow([name, *rest, rate + "†" * row["warned"], counted, number(row["mean"])])
    print((FOLDER / "hardening.csv").read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    options = parser.parse_args()
    with pool() as workers:
        jobs = [study(options.zoo, name, workers) for name in options.names]
        report({key: job.result() for own in jobs for key, job in own.items()})
