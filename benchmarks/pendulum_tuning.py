"""Tune the double pendulum for the mean and for the tail, with the same search for each.

Both try the same 20 random settings on 3 seeds of the stand-in model. Each one's best 4 then get
9 more seeds. A setting scores the geometric mean of its fall rates. The mean's best settings lie
at the edge of the choices, so it alone also tries 6 beyond that edge.

    python benchmarks/pendulum_tuning.py
"""

from pathlib import Path

import numpy as np
from memo import remembered
from pendulum_model import ModelSimulator

import rsrl
from rsrl.agents.rollout import Rules
from rsrl.studies.task import load_task

FOLDER = Path("runs/pendulum-tuning")
TASK = load_task("double-pendulum")
CHOICES = {
    "lr": [0.008, 0.015, 0.025],
    "perturbation": [0.035, 0.05],
    "lr_decay": [0.15, 0.3, 0.602],
    "perturbation_decay": [0.101, 0.3, 0.55],
    "difference_power": [0.5, 1.0],
    "directions": [8, 16],
    "scenarios": [1, 2],
    "episode_steps": [60, 80, 100],
}
BEYOND = [
    {"lr": lr, "lr_decay": 0.602, "perturbation_decay": 0.55, "difference_power": 0.5} | more
    for lr in (0.015, 0.025)
    for more in (
        {"directions": 8, "scenarios": 4, "episode_steps": 60},
        {"directions": 16, "scenarios": 4, "episode_steps": 60},
        {"directions": 16, "scenarios": 2, "episode_steps": 50},
    )
]


def fall_rate(seed: int, steps: int, settings: dict) -> float:
    agent, model = rsrl.CVaRSPSA(TASK.make_env, seed=seed, **settings), ModelSimulator()
    agent._simulator = model
    agent.learn(steps)
    rng = np.random.default_rng(1)

    def danger(z: np.ndarray) -> np.ndarray:
        parameters, seeds = np.tile(agent.parameters, (len(z), 1)), rng.integers(2**60, size=len(z))
        return model.run(agent._state.policy, parameters, z, seeds, Rules()).danger

    plain = float(np.mean(danger(rng.standard_normal((1000, 7))) > 0))
    return plain if plain > 0.01 else rsrl.estimate_exceedance(danger, 0, 7, 4000, rng).probability


def score(settings: dict, seeds: range) -> float:
    rates = [
        remembered(FOLDER, fall_rate, seed=seed, steps=TASK.steps, settings=settings)
        for seed in seeds
    ]
    typical = float(np.exp(np.mean(np.log(rates))))
    print(f"{typical:.3%} (worst {max(rates):.3%} of {len(rates)})  {settings}", flush=True)
    return typical


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    drawn = [{key: v[rng.integers(len(v))] for key, v in CHOICES.items()} for _ in range(20)]
    for aim in ({"rho": 0.001, "warmup": 0.15, "anneal": 0.1}, {"rho": 1}):
        tried = drawn + BEYOND if aim["rho"] == 1 else drawn
        finalists = sorted((aim | s for s in tried), key=lambda s: score(s, range(100, 103)))[:4]
        print("best:", min(finalists, key=lambda s: score(s, range(100, 112))))
