"""Tune a controller of your own for its worst episodes, in a loop of your own.

python examples/ask_tell.py
"""

import numpy as np

import rsrl

ITERATIONS = 100


def cost(gains: np.ndarray, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A PD controller brings a mass to rest, through a lagging motor of uncertain strength."""
    gusts = np.array([np.random.default_rng(seed).normal(0, 0.3, 60) for seed in seeds])
    strength = np.exp(0.4 * z[:, 0])
    position, speed, force, total = 1 + 0.1 * z[:, 1], 0.0, 0.0, 0.0
    for gust in gusts.T:
        command = -gains[:, 0] * position - gains[:, 1] * speed
        force, speed = force + 0.4 * (strength * command - force), speed + 0.1 * (force + gust)
        position = position + 0.1 * speed
        total = total + np.minimum(abs(position), 2)
    return total


def report(gains: np.ndarray) -> str:
    rng = np.random.default_rng(1)

    def fresh(z: np.ndarray) -> np.ndarray:
        return cost(np.tile(gains, (len(z), 1)), z, rng.integers(2**30, 2**31, len(z)))

    mean = fresh(rng.standard_normal((5000, 2))).mean()
    tail = rsrl.estimate_tail(fresh, dim=2, rho=0.001, budget=5000, seed=rng)
    return " ".join(
        [f"gains {gains.round(2)}: mean {mean:.1f}, worst 0.1% {tail.cvar:.1f}", *tail.warnings]
    )


for rho in (1, 0.001):
    optimizer = rsrl.CVaROptimizer(
        [1.0, 1.0], dim=2, rho=rho, bounds=(0, 10), seed=0, iterations=ITERATIONS
    )
    for _ in range(ITERATIONS):
        runs = optimizer.ask()  # run these anywhere: on a cluster, or on a test rig
        optimizer.tell(cost(runs.parameters, runs.scenarios, runs.seeds))
    print(f"rho {rho:g}:", report(optimizer.x), *optimizer.warnings)
