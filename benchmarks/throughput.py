"""Training throughput on Hopper, against a plain Gymnasium loop, on an idle machine.

The loop has no policy and no noise: it replays the actions that the agent takes in its own test
episodes, so both do the same kind of physics. They take turns as the agent learns from nothing.

    python benchmarks/throughput.py
"""

import time
from dataclasses import asdict

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.studies.task import load_task

ROUNDS, TRAINING_STEPS, LOOP_STEPS = 8, 150_000, 8000


def plain_loop(agent: rsrl.CVaRSPSA) -> float:
    """Steps per second of stock Hopper, resets included."""
    env, actions = gym.make("Hopper-v5"), []
    observation, _ = env.reset(seed=0)
    for _ in range(LOOP_STEPS):
        actions.append(agent.predict(observation)[0])
        observation, _, terminated, truncated, _ = env.step(actions[-1])
        if terminated or truncated:
            observation, _ = env.reset()
    start = time.perf_counter()
    env.reset(seed=0)
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
    return LOOP_STEPS / (time.perf_counter() - start)


task = load_task("hopper")
agent = rsrl.CVaRSPSA(task.make_env, seed=0, **asdict(task.settings))
ratios = []
for _ in range(ROUNDS):
    first, start = agent.num_timesteps, time.perf_counter()
    goal = first + TRAINING_STEPS
    agent.learn(task.steps - first, lambda row, goal=goal: row.steps < goal)
    training = (agent.num_timesteps - first) / (time.perf_counter() - start)
    loop = plain_loop(agent)
    ratios.append(training / loop)
    print(f"training {training:,.0f} steps/s, Gymnasium {loop:,.0f}: {ratios[-1]:.2f} times")
print(f"median: {np.median(ratios):.2f} times")
