"""Judge `rsrl.evaluate`, with its default arguments, across seeds against known truths.

    python benchmarks/calibration.py [PROBLEM ...]

It resumes from runs/calibration, and prints the table of docs/results/audits.md. Every run is a
row of runs/calibration.csv. It takes about two hours on one core; problems can run side by side.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from calibration_problems import PROBLEMS, RHO, Truth
from memo import remembered

import rsrl

FOLDER = Path("runs/calibration")
FIRST_SEED = 200  # the samplers were tuned on others
PLAIN_BLOCKS, PLAIN_SEED = 20, 1_000_000


def plain_block(name, episodes, seed):
    result = rsrl.evaluate(*PROBLEMS[name].make(), RHO, episodes, seed, importance_sampling=False)
    lowest = result.sample.returns[: int(3 * RHO * episodes)].tolist()
    return {"failures": int(result.sample.failed.sum()), "steps": result.steps, "lowest": lowest}


def truth(name):
    problem = PROBLEMS[name]
    if problem.truth:
        return problem.truth()
    total = problem.plain_episodes
    blocks = [
        remembered(
            FOLDER, plain_block, name=name, episodes=total // PLAIN_BLOCKS, seed=PLAIN_SEED + i
        )
        for i in range(PLAIN_BLOCKS)
    ]
    rate, length = (sum(block[key] for block in blocks) / total for key in ("failures", "steps"))
    cvar = np.sort(np.concatenate([x["lowest"] for x in blocks]))[: int(RHO * total)].mean()
    return Truth(rate, cvar, length, f"{total:,} plain episodes")


def audit(name, seed):
    problem, start = PROBLEMS[name], time.process_time()
    result = rsrl.evaluate(*problem.make(), RHO, problem.episodes, seed, workers=1)
    return {
        **dict(
            zip(
                ("rate", "rate_low", "rate_high"),
                (result.failure_rate, *result.failure_interval),
                strict=True,
            )
        ),
        **dict(
            zip(
                ("cvar", "cvar_low", "cvar_high"), (result.cvar, *result.cvar_interval), strict=True
            )
        ),
        "steps": result.steps,
        "sampler": result.sampler,
        "warned": bool(result.warnings),
        "seconds": round(time.process_time() - start, 1),
    }


def judged(name):
    """A row for each run, and the problem's line of the table."""
    known, seeds = (
        Truth(*remembered(FOLDER, truth, name=name)),
        range(FIRST_SEED, FIRST_SEED + PROBLEMS[name].seeds),
    )
    runs = pd.DataFrame([remembered(FOLDER, audit, name=name, seed=seed) for seed in seeds])
    runs.insert(0, "seed", seeds)
    runs.insert(0, "problem", name)
    for figure, value in (("rate", known.rate), ("cvar", known.cvar)):
        runs[f"{figure}_covered"] = (runs[f"{figure}_low"] <= value) & (
            value <= runs[f"{figure}_high"]
        )
    runs["off_by_two"] = ~(runs.rate / known.rate).between(0.5, 2)
    error = np.mean((runs.rate - known.rate) ** 2)
    plain = known.rate * (1 - known.rate) * known.length / runs.steps.mean()
    line = [
        name,
        f"{known.rate:.3g}",
        runs.sampler.mode()[0],
        f"{runs.rate.mean() / known.rate - 1:+.1%}",
        f"{error**0.5 / known.rate:.1%}",
        f"{plain / error:,.{int(plain / error < 20)}f}",
        *(f"{runs[x].sum()}/{len(runs)}" for x in ("rate_covered", "cvar_covered", "warned")),
        f"{runs.seconds.median():.0f}",
    ]
    return runs, line


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    header = (
        "Problem|Failure rate|Usual sampler|Bias|RMSE|Gain|Rate covered|CVaR covered|Warned|CPU s"
    )
    print(f"| {header.replace('|', ' | ')} |\n|{' --- |' * len(header.split('|'))}")
    tables = []
    for name in sys.argv[1:] or PROBLEMS:
        runs, line = judged(name)
        tables.append(runs)
        print(f"| {' | '.join(line)} |", flush=True)
    runs = pd.concat(tables)
    runs.to_csv(FOLDER.with_suffix(".csv"), index=False, float_format="%.7g")
    silent = runs.off_by_two & ~runs.warned & ~runs.rate_covered
    print(
        f"\nOf {len(runs)} runs, {runs.rate_covered.mean():.1%} cover the rate and "
        f"{runs.cvar_covered.mean():.1%} the CVaR; {runs.warned.sum()} warn. "
        f"{runs.off_by_two.sum()} are off by two: {(runs.off_by_two & runs.warned).sum()} "
        f"of those warn, and {silent.sum()} neither warn nor cover."
    )
