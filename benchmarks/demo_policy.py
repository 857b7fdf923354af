"""Train the policy that `rsrl demo` ships with: a small PPO that has met no disturbance.

python benchmarks/demo_policy.py rsrl/studies/demo/ppo.onnx
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import rsrl


def make_env() -> gym.Env:
    return gym.make("InvertedPendulum-v5", max_episode_steps=100)


envs = make_vec_env(make_env, 8, seed=0)
options = {"n_steps": 256, "batch_size": 256, "learning_rate": 3e-3, "seed": 0}
model = PPO("MlpPolicy", envs, policy_kwargs={"net_arch": [16]}, **options).learn(40_000)
print(rsrl.evaluate(model, make_env, rho=1, episodes=500, seed=0))
rsrl.CVaRSPSA(make_env, base_policy=model).export(sys.argv[1])  # untrained, it acts as its base
