"""Give an audit's hard cases back to Stable-Baselines3. Needs ``pip install "rsrl[sb3]"``.

It trains a PPO, audits it, and then fine-tunes it twice for the same steps: once as usual, and once
with `HardCases`. The three are compared on fresh, ordinary episodes.

    python examples/fine_tune_ppo.py [--seed 0] [--quick]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import rsrl

ENVS, RATE = 16, 1e-3


def make_env() -> gym.Env:
    """A double pendulum with noisy sensors, and a motor whose strength differs between episodes."""
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=200)
    return rsrl.envs.ActionNoise(rsrl.envs.ObservationNoise(env, 0.005), sigma=0.03, gain=0.2)


def train(folder: Path, steps: int, seed: int) -> None:
    model = PPO(
        "MlpPolicy",
        VecNormalize(make_vec_env(make_env, ENVS, seed)),
        n_steps=min(256, steps // ENVS),
        batch_size=256,
        learning_rate=lambda left: RATE * left,
        policy_kwargs={"log_std_init": -1},
        seed=seed,
    )
    save(model.learn(steps), folder)


def fine_tune(
    start: Path, folder: Path, make: Callable[[], gym.Env], steps: int, seed: int
) -> None:
    envs = VecNormalize.load(str(start / "vecnormalize.pkl"), make_vec_env(make, ENVS, seed))
    model = PPO.load(start / "model", envs, learning_rate=lambda left: RATE / 10 * left, seed=seed)
    save(model.learn(steps), folder)


def save(model: PPO, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / "model")
    model.get_vec_normalize_env().save(str(folder / "vecnormalize.pkl"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    seed, runs = options.seed, Path("runs/fine-tune-ppo", str(options.seed))
    steps, more, episodes = (256, 256, 50) if options.quick else (300_000, 100_000, 10_000)

    train(runs / "first", steps, seed)
    audit = rsrl.evaluate(runs / "first", make_env, 0.01, episodes // 2, seed)
    print(audit)
    makers = {"usual": make_env, "hard-cases": lambda: rsrl.envs.HardCases(make_env(), audit, 0.2)}
    for name, make in makers.items():
        fine_tune(runs / "first", runs / name, make, more, seed + 1000)

    for name in ("first", *makers):
        test = rsrl.evaluate(runs / name, make_env, 1, episodes, 2000, importance_sampling=False)
        falls = test.endings["failed"]
        print(
            f"{name}: {falls} falls in {episodes:,} episodes, and a mean return of {test.mean:.0f}"
        )
