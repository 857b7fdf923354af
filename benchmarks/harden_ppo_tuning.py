"""Tune the residuals of examples/harden_ppo.py for the mean and for the tail, with the same search.

Both try the same settings on PPO's seed 0, with other training and test seeds than the example's.
A NumPy copy of PPO's network stands in for it, since that is several times faster.

    python benchmarks/harden_ppo_tuning.py [RHO]
"""

import sys
from pathlib import Path

import numpy as np
from memo import remembered

import rsrl

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from harden_ppo import FOLDER, SHARED, STEPS, make_env, trained_ppo

GRID = [{"lr": lr, "perturbation": size} for lr in (0.008, 0.02) for size in (0.025, 0.05, 0.1)]
MODEL = trained_ppo(0)
NORMALIZER = MODEL.get_vec_normalize_env()
LAYERS = [
    (layer.weight.detach().numpy().T, layer.bias.detach().numpy())
    for layer in (*MODEL.policy.mlp_extractor.policy_net[::2], MODEL.policy.action_net)
]


def network(x: np.ndarray) -> np.ndarray:
    for weights, bias in LAYERS[:-1]:
        x = np.tanh(x @ weights + bias)
    return np.clip(x @ LAYERS[-1][0] + LAYERS[-1][1], -1, 1)


def fall_rate(seed: int, settings: dict) -> float:
    base = rsrl.PolicyAdapter(network, normalize=NORMALIZER, batched=True)
    agent = rsrl.CVaRSPSA(make_env, seed=seed, workers=1, base_policy=base, **SHARED | settings)
    agent.learn(STEPS)
    return rsrl.evaluate(agent, make_env, 1, 3000, seed, workers=1, splitting=False).failure_rate


for rho in map(float, sys.argv[1:] or (1, 0.001)):
    rates = []
    for settings in GRID:
        rates.append(remembered(FOLDER, fall_rate, seed=100, settings={"rho": rho} | settings))
        print(f"rho {rho:g}: {rates[-1]:.3%} {settings}", flush=True)
    print("best:", GRID[np.argmin(rates)])
