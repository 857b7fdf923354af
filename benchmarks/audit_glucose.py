"""The audit of a failure rate near 1e-4, beside a plain sample.

The controller is the example agent for adolescent#001, and a failure is a day with glucose below
54 mg/dL. An audit's error is its scatter over seeds, and not the interval that it claims.

    python benchmarks/audit_glucose.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from memo import remembered
from scipy import stats

import rsrl
from rsrl.studies.run import Run

FOLDER = Path(sys.argv[1] if sys.argv[1:] else "runs/audit-glucose")
RUN = Run.open(Path(__file__).parents[1] / "examples/agents/glucose-adolescent-001")
PIECES, PIECE = 4, 250_000
AUDITS, EPISODES = 12, 20_000


def measure(episodes: int, seed: int, weighted: bool) -> dict:
    result = rsrl.evaluate(
        RUN.agent, RUN.task.make_env, 1e-3, episodes, seed, importance_sampling=weighted, workers=1
    )
    return {
        "rate": result.failure_rate,
        "interval": result.failure_interval,
        "calls": result.calls,
        "warned": any("failure rate" in text for text in result.warnings),
        "drivers": {driver.name: round(driver.share, 2) for driver in result.failure_drivers},
    }


audits = []
for seed in range(AUDITS):
    audits.append(remembered(FOLDER, measure, episodes=EPISODES, seed=seed, weighted=True))
    print(seed, audits[-1], flush=True)
pieces = [
    remembered(FOLDER, measure, episodes=PIECE, seed=1000 + i, weighted=False)
    for i in range(PIECES)
]

days, failures = PIECES * PIECE, round(PIECE * sum(piece["rate"] for piece in pieces))
truth, (low, high) = failures / days, stats.binomtest(failures, days).proportion_ci()
print(f"plain: {failures} of {days:,} days fail, {truth:.3g} ({low:.3g} to {high:.3g})")

rates, calls = np.array([x["rate"] for x in audits]), np.mean([x["calls"] for x in audits])
mean, scatter = rates.mean(), rates.std(ddof=1)
gap = (mean - truth) / np.sqrt(scatter**2 / AUDITS + truth / days)
print(f"audits of {calls:,.0f} days: {mean:.3g}, {gap:+.1f} standard errors from that")
print(f"{sum(x['warned'] for x in audits)} of {AUDITS} warn of their failure rate")
for name, error in (
    ("scatter", scatter),
    ("root mean square distance from the plain rate", np.sqrt(np.mean((rates - truth) ** 2))),
):
    needed = truth * (1 - truth) / error**2
    print(f"{name}: {error / truth:.1%}; plain sampling needs {needed / calls:.0f} times the days")
