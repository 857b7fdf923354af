"""Audit a Stable-Baselines3 PPO policy, and harden it. Needs ``pip install stable-baselines3``.

PPO trains once for each seed, and is kept in runs/harden-ppo.

    python examples/harden_ppo.py [--seed 0] [--quick]
"""

import argparse
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import rsrl

FOLDER = Path("runs/harden-ppo")
STEPS = 4_000_000  # of each residual
SHARED = {
    "directions": 32,
    "scenarios": 1,
    "difference_power": 0.5,
    "episode_steps": 80,
    "lr_decay": 0.15,
    "perturbation_decay": 0.3,
}
TUNED = {  # each aim's best of six settings
    "mean": {"rho": 1, "lr": 0.008, "perturbation": 0.05},
    "tail": {"rho": 0.001, "lr": 0.02, "perturbation": 0.05},
}


def make_env() -> gym.Env:
    """The noise of the built-in double-pendulum task."""
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=200)
    return rsrl.envs.ActionNoise(rsrl.envs.ObservationNoise(env, 0.005), sigma=0.03, gain=0.2)


def trained_ppo(seed: int, steps: int = 300_000) -> PPO:
    weights, statistics = (FOLDER / f"ppo-{seed}-{steps}.{kind}" for kind in ("zip", "pkl"))
    envs = make_vec_env(make_env, 16, seed)
    if not statistics.exists():
        model = PPO(
            "MlpPolicy",
            normalized := VecNormalize(envs),
            n_steps=min(256, steps // 16),
            batch_size=256,
            learning_rate=lambda left: 1e-3 * left,
            policy_kwargs={"log_std_init": -1},
            seed=seed,
        )
        FOLDER.mkdir(parents=True, exist_ok=True)
        model.learn(steps).save(weights)
        normalized.save(str(statistics))
    return PPO.load(weights, VecNormalize.load(str(statistics), envs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    seed, shrink = options.seed, 1000 if options.quick else 1
    model = trained_ppo(seed, 256) if options.quick else trained_ppo(seed)

    audit = rsrl.evaluate(model, make_env, rho=0.01, episodes=2000 // shrink, seed=seed)
    worst = rsrl.replay(model, make_env, audit.worst[0])
    print(audit, f"\nThe worst episode ends after {worst.steps} steps.", sep="\n")

    for aim, settings in TUNED.items():
        agent = rsrl.CVaRSPSA(make_env, seed=seed, base_policy=model, **SHARED, **settings)
        agent.learn(STEPS // shrink).save(FOLDER / f"{aim}-{seed}-{STEPS // shrink}.npz")
        result = rsrl.compare(model, agent, make_env, 0.01, 4000 // shrink, seed=1000 + seed)
        print(f"\nPPO, and PPO with a residual trained on the {aim}", result, sep="\n", flush=True)
