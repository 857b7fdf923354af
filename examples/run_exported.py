"""Run a file from `rsrl export` with ONNX Runtime and Gymnasium alone, and count its failures.

python examples/run_exported.py hardened.onnx Hopper-v5 [--action-gain 0.1] [--episodes 100]
"""

import argparse

import gymnasium as gym
import numpy as np
import onnxruntime

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("env")
parser.add_argument("--action-gain", type=float, default=0.0, help="as in rsrl's ActionNoise")
parser.add_argument("--crash-reward", type=float, help="if other terminations are no failures")
parser.add_argument("--episodes", type=int, default=100)
options = parser.parse_args()

session, env = onnxruntime.InferenceSession(options.file), gym.make(options.env)
space, rng, failures, total = env.action_space, np.random.default_rng(0), 0, 0.0
for episode in range(options.episodes):
    observation, _ = env.reset(seed=episode)
    gain = np.exp(options.action_gain * rng.standard_normal(space.shape))
    terminated = truncated = False
    while not (terminated or truncated):
        (action,) = session.run(["action"], {"observation": np.float32([observation])})[0]
        action = np.clip(gain * action, space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, _ = env.step(action)
        total += reward
    failures += terminated and options.crash_reward in (None, reward)
mean = total / options.episodes
print(f"{failures} failures in {options.episodes} episodes; mean return {mean:.1f}")
