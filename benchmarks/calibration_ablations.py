"""Turn off each mechanism of the audit in turn, on problems of the kind that it is there for.

    python benchmarks/calibration_ablations.py [FOLDER]

It shares the folder of calibration.py, resumes from it, and prints a table of
docs/results/audits.md. For any other pairing, run `calibration.py PROBLEM --without NAME`.
"""

import sys
from pathlib import Path

import pandas as pd
from calibration import accuracy, count, judge_problem, print_line, run, truth_of
from memo import pool, remembered

SEEDS = range(1000, 1010)
STUDY = {
    "single draws": ["weakest_of_300", "easy+middle_choice", "catastrophic_reward"],
    "biases": ["easy+drift"],
    "loud noise": ["coincident", "glucose-adult-001"],
    "shifts": ["predrawn_late"],
    "series": ["predrawn_late"],
    "shifts at any time": ["coincident", "slow_drift"],
    "screening": ["glucose-adult-001"],
    "splitting": ["queue"],
    "heavy tails": ["slow_drift", "variable_draws", "predrawn_late"],
    "noise check": ["hopper", "example-hopper"],
}


def cells(name: str, rows: list[dict]) -> list[str]:
    runs, truth = pd.DataFrame(rows), truth_of(name)
    judge_problem(name, runs, truth)
    return [accuracy(runs, truth)[2], count(runs.rate_covered), count(runs.cvar_covered)]


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/calibration")
    folder.mkdir(parents=True, exist_ok=True)
    print_line(["Turned off", "Problem", "Gain", "Rate covered", "CVaR covered"])
    print_line(["---"] * 5)
    with pool() as processes:
        for mechanism, names in STUDY.items():
            for name in names:
                both = []
                for without in (None, mechanism):
                    futures = [
                        processes.submit(
                            remembered, folder, run, name=name, seed=seed, without=without
                        )
                        for seed in SEEDS
                    ]
                    both.append(cells(name, [future.result() for future in futures]))
                print_line([mechanism, name, *map(" to ".join, zip(*both, strict=True))])
