"""Declare a scenario in your own environment, train on its tail, and measure that tail.

python examples/own_environment.py [--quick]
cd examples && rsrl train own_environment:Braking-v0 --rho 1e-4 --set steps=30000
"""

import sys

import gymnasium as gym
import numpy as np

import rsrl


class Braking(gym.Env):
    """Choose a speed. Speed pays, but on a slippery road the car may not stop in time."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Box(0, 30, (1,))

    def __init__(self) -> None:
        self.scenario = {"grip": 1}  # one standard normal, drawn once per episode

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        z = rsrl.envs.draw_scenario(self.scenario, options, self.np_random)
        self.grip = 0.7 * np.exp(0.25 * z["grip"][0])
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> tuple:
        speed = float(action[0])
        overshoot = max(speed**2 / (2 * 9.81 * self.grip) - 40, 0)
        return np.zeros(1, np.float32), speed - overshoot, True, False, {"failure": overshoot > 0}


gym.register("Braking-v0", Braking)

if __name__ == "__main__":
    steps, episodes = (1000, 1000) if "--quick" in sys.argv else (30_000, 10_000)
    for rho in (1, 1e-4):
        agent = rsrl.CVaRSPSA(Braking, rho=rho, seed=0).learn(total_timesteps=steps)
        result = rsrl.evaluate(agent, Braking, rho=1e-4, episodes=episodes, seed=1)
        speed, _ = agent.predict(np.zeros(1))
        print(
            f"rho {rho:g}: {speed[0]:.1f} m/s, mean {result.mean:.1f}, "
            f"worst 0.01% {result.cvar:.1f}, crashes {result.failure_rate:.3%}",
            *result.warnings,
        )
