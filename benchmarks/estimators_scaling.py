"""How estimate_tail's error moves with rho, and its time and memory with the budget.

OMP_NUM_THREADS=1 python benchmarks/estimators_scaling.py
"""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
from estimators import rmse, tail_row
from estimators_problems import PROBLEMS, diagonal

from rsrl.risk import estimate_tail

RHOS = (1e-3, 1e-6, 1e-9)
SEEDS = range(2000, 2050)


def accuracy():
    print("Each cell: relative RMSE of VaR in % / of CVaR in % / coverage in %\n")
    print("| Problem | " + " | ".join(f"rho {rho:.0e}" for rho in RHOS) + " |\n|" + " --- |" * 4)
    every = []
    for easy in (problem for problem in PROBLEMS if problem.easy and problem.rho == 1e-6):
        cells = []
        for problem in (replace(easy, rho=rho) for rho in RHOS):
            runs = [estimate_tail(problem, problem.dim, problem.rho, 20_000, s) for s in SEEDS]
            rows = [tail_row(problem, run) for run in runs]
            errors = [100 * rmse([row[key] for row in rows]) for key in ("error", "cvar_error")]
            covered = 100 * np.mean([row["covered"] for row in rows])
            cells.append(f"{errors[0]:.2f} / {errors[1]:.2f} / {covered:.0f}")
            every += rows
        print(f"| {easy.name} | " + " | ".join(cells) + " |")
    covered, warned = (sum(row[key] for row in every) for key in ("covered", "warned"))
    print(f"\nOf {len(every)} runs, {covered} cover and {warned} warn.\n")


def cost():
    print("| Budget | CPU seconds | Peak memory, MB |\n| --- | --- | --- |")
    for budget in (20_000, 200_000, 2_000_000, 20_000_000):
        start = time.process_time()
        estimate_tail(diagonal, 10, 1e-6, budget, seed=0)
        seconds = time.process_time() - start
        tracemalloc.start()
        estimate_tail(diagonal, 10, 1e-6, budget, seed=0)
        print(f"| {budget:,} | {seconds:.2f} | {tracemalloc.get_traced_memory()[1] / 1e6:.1f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    accuracy()
    cost()
