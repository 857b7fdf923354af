"""Two checks of trained controllers. Needs the simglucose extra.

A million plain days against the importance-sampled CVaR, and ten days in a row in simglucose.

    python benchmarks/glucose_checks.py
"""

from pathlib import Path

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.studies.run import Run

SEEDS = range(3)


def ten_days(agent: rsrl.CVaRSPSA, name: str, patient: str, seed: int) -> dict[str, float]:
    env = gym.make(name, patient=patient, days=10)
    (observation, _), terminated, truncated = env.reset(seed=seed), False, False
    while not (terminated or truncated):
        observation, _, terminated, truncated, info = env.step(agent.predict(observation)[0])
    return info["metrics"]


run = Run.open(rsrl.sweep("glucose", seeds=1, out="runs/glucose-checks").rows[0]["run"])
plain = rsrl.evaluate(run.agent, run.task.make_env, 0.001, 1_000_000, 2, importance_sampling=False)
for result in (run.evaluate(), plain):
    high, low = -np.array(result.cvar_interval) / 288
    print(
        f"{result.sampling}, {result.calls:,} days: CVaR {-result.cvar / 288:.3f} "
        f"({low:.3f} to {high:.3f}), days below 54 {result.failure_rate:.4%}, "
        f"in range {result.metrics['time_in_range']:.1%}",
        *result.warnings,
    )

for folder in sorted(Path("examples/agents").glob("glucose-*")):
    agent, patient = rsrl.CVaRSPSA.load(folder), "#".join(folder.name.split("-")[1:])
    for seed in SEEDS:
        real, fast = (
            ten_days(agent, f"rsrl/{x}-v0", patient, seed) for x in ("Simglucose", "Glucose")
        )
        print(
            f"{patient}, seed {seed}: {'died' if real['died'] else 'lived'}, in range "
            f"{real['time_in_range']:.2%} in simglucose and {fast['time_in_range']:.2%} here",
            flush=True,
        )
