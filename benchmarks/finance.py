"""The portfolio beside skfolio, and how `rsrl risk` scales with a log's length. Needs skfolio.

python benchmarks/finance.py [portfolio] [log] [--small]

Times are CPU seconds. The memory figure needs Linux or macOS.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SMALL = "--small" in sys.argv
RHO = 0.05


def portfolio(days: int, assets: int) -> None:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    from rsrl.finance.portfolio_lp import min_cvar_weights
    from rsrl.risk import sample_tail

    def peer(returns: np.ndarray, rho: float) -> np.ndarray:
        return MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=1 - rho).fit(returns).weights_

    print(f"{assets} assets by {days:,} days, rho {RHO}")
    for seed in range(3):
        rng = np.random.default_rng(seed)
        market = rng.standard_t(4, (days, 1)) * rng.uniform(0.5, 1.5, assets)
        own = rng.standard_t(4, (days, assets)) * rng.uniform(0.5, 2, assets)
        returns, found = 0.0004 + 0.008 * (market + own), []
        for solve in (min_cvar_weights, peer):
            solve(returns[:100, :3], RHO)  # imports
            start = time.process_time()
            weights = solve(returns, RHO)
            seconds = time.process_time() - start
            found.append((seconds, sample_tail(-returns @ weights, RHO).cvar, weights))
        (ours, cvar, weights), (theirs, their_cvar, their_weights) = found
        print(
            f"  seed {seed}: rsrl {ours:.2f} s, skfolio {theirs:.2f} s: {theirs / ours:.1f} times; "
            f"CVaR {cvar:.8f} and {their_cvar:.8f}; "
            f"weights differ by {np.abs(weights - their_weights).max():.1e}"
        )


def risk_of_log(rows: int, folder: Path) -> tuple[float, float]:
    """The whole command's seconds, and its peak megabytes."""
    rng, path = np.random.default_rng(0), folder / "monitor.csv"
    with path.open("w") as file:
        file.write('#{"t_start": 0.0, "env_id": "Hopper-v5"}\nr,l,t\n')
        for first in range(0, rows, 50_000):  # in blocks: a child's peak starts from its parent's
            rewards = 2500 + 300 * rng.standard_t(5, 50_000)
            file.writelines(f"{r:.6f},1000,{t / 7:.6f}\n" for t, r in enumerate(rewards, first))
    command = [sys.executable, "-m", "rsrl", "risk", str(path), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        output = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    assert json.loads(output)["series"][0]["n"] == rows
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {megabytes:.0f} MB")
    return seconds, megabytes


parts = [word for word in sys.argv[1:] if word != "--small"] or ["log", "portfolio"]
if "log" in parts:
    with tempfile.TemporaryDirectory() as scratch:
        rows = 50_000 if SMALL else 500_000
        (short, _), (long, _) = (risk_of_log(n, Path(scratch)) for n in (rows, 10 * rows))
    print(f"ten times the rows take {long / short:.1f} times as long")
if "portfolio" in parts:
    portfolio(*((1000, 20) if SMALL else (5000, 100)))
