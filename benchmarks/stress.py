"""Judge `rsrl stress` against known tolerances, and against a plain Gymnasium loop.

    python benchmarks/stress.py known [--runs N]
    python benchmarks/stress.py hopper ZOO_FOLDER [--episodes N]

ZOO_FOLDER is RL Baselines3 Zoo's PPO agent for Hopper-v3. It needs the sb3 extra, and its pickles
are run. Each part prints a table of docs/results/causes.md, and resumes from its folder.
"""

import argparse
import json
import pickle
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from memo import pool, remembered
from scipy import stats

from rsrl import envs

LIMIT, STEPS, LANES = 0.01, 10, 25
# Ledge fails if any of its ten actions is over 1, or the sum of them is over 8.
KNOWN = {
    "action_sigma": ("stress:still", 1 / stats.norm.isf(1 - (1 - LIMIT) ** (1 / STEPS))),
    "action_gain": ("stress:steady", np.log(0.8 / 0.5) / stats.norm.isf(LIMIT)),
}


class Ledge(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-4, 4, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.x = 0.0
        return np.zeros(1), {}

    def step(self, action: np.ndarray) -> tuple:
        self.x += action[0]
        fell = bool(action[0] > 1 or self.x > 8)
        return np.array([self.x]), 1.0, fell, False, {"failure": fell}


gym.register("Ledge-v0", Ledge, max_episode_steps=STEPS)


def still(observation: np.ndarray) -> np.ndarray:
    return np.zeros(1)


def steady(observation: np.ndarray) -> np.ndarray:
    return np.full(1, 0.5)


def stressed(words: list[str], out: str) -> dict[str, Any]:
    """The command's JSON, with the seconds that it took from start to end."""
    command, start = [sys.executable, "-m", "rsrl", "stress", *words, "--json"], time.monotonic()
    here = Path(__file__).parent
    done = subprocess.run([*command, "--out", out], stdout=subprocess.PIPE, check=True, cwd=here)
    return json.loads(done.stdout) | {"wall": time.monotonic() - start}


def known(folder: Path, runs: int) -> None:
    print("| Disturbance | True tolerance | Bracketed | Median bracket |\n" + "| --- " * 4 + "|")
    for key, (policy, truth) in KNOWN.items():
        words = [policy, "--env", "stress:Ledge-v0", "--vary", key, "--seed"]
        found = (
            remembered(folder, stressed, words=[*words, str(seed)], out=str(folder / "last"))
            for seed in range(1000, 1000 + runs)
        )
        ends = np.array(
            [[x["limits"][0][k] for k in ("tolerates", "breaks_at")] for x in found], float
        )
        right, (low, high) = ((ends[:, 0] < truth) & (truth < ends[:, 1])).sum(), np.median(ends, 0)
        print(f"| `{key}` | {truth:.3f} | {right}/{runs} | {low:.3g} to {high:.3g} |")


def disturbed(key: str, level: float) -> gym.Env:
    env, (table, _, name) = gym.make("Hopper-v5"), key.partition(".")
    wrappers = {
        "observation_sigma": lambda: envs.ObservationNoise(env, sigma=level),
        "observation_bias": lambda: envs.ObservationNoise(env, bias=level),
        "action_sigma": lambda: envs.ActionNoise(env, sigma=level),
        "action_gain": lambda: envs.ActionNoise(env, gain=level),
        "action_delay": lambda: envs.ActionDelay(env, level),
        "dropout_rate": lambda: envs.SensorDropout(env, level),
        "push_sigma": lambda: envs.Push(env, level),
        "parameter_sigma": lambda: envs.ParameterNoise(env, {name: level}),
    }
    return wrappers[table]()


def falls(zoo: str, key: str, level: float, episodes: int) -> int:
    """Stable-Baselines3's own model on Gymnasium's own MuJoCo, a few environments at a time."""
    from stable_baselines3 import PPO

    lanes = [disturbed(key, level) for _ in range(LANES)]
    spaces = {x: getattr(gym.make("Hopper-v5"), x) for x in ("observation_space", "action_space")}
    unused = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range"), 0.0)
    model = PPO.load(Path(zoo, "Hopper-v3.zip"), custom_objects=spaces | unused, device="cpu")
    with Path(zoo, "Hopper-v3", "vecnormalize.pkl").open("rb") as file:
        normalize = _WithoutGym(file).load().normalize_obs
    count = 0
    for first in range(0, episodes, LANES):
        seen = {env: env.reset(seed=first + i)[0] for i, env in enumerate(lanes)}
        while seen:
            actions = model.predict(normalize(np.array(list(seen.values()))), deterministic=True)[0]
            for env, action in zip(list(seen), actions, strict=True):
                seen[env], _, fell, over, _ = env.step(action)
                count += fell
                if fell or over:
                    del seen[env]
    return int(count)


class _WithoutGym(pickle.Unpickler):
    """The Zoo's file names the spaces of the old `gym`, which normalising does not use."""

    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module.replace("gym.", "gymnasium.", 1), name)


def hopper(folder: Path, zoo: Path, episodes: int) -> None:
    found = remembered(
        folder, stressed, words=[str(zoo), "--env", "Hopper-v5"], out=str(folder / "hopper")
    )
    print(f"It took {found['wall']:.0f} s and {found['episodes']:,} episodes.\n")
    fell = f"Falls in {episodes}"
    print(f"| Disturbance | Tolerates | {fell} | Breaks at | {fell} | Settled |")
    print("| --- " * 6 + "|")
    with pool() as workers:
        count = partial(workers.submit, remembered, folder, falls, zoo=str(zoo), episodes=episodes)
        calls = [
            [(x[end], count(key=x["key"], level=x[end])) for end in ("tolerates", "breaks_at")]
            for x in found["limits"]
        ]
        for limit, ends in zip(found["limits"], calls, strict=True):
            cells = " | ".join(f"{level:g} | {call.result()}" for level, call in ends)
            print(f"| `{limit['key']}` | {cells} | {'yes' if limit['settled'] else 'no'} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["known", "hopper"])
    parser.add_argument("zoo", nargs="?", type=Path)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--episodes", type=int, default=400, help="a multiple of 25")
    parser.add_argument("--out", type=Path, default=Path("runs/stress"))
    options = parser.parse_args()
    if options.part == "known":
        known(options.out.resolve(), options.runs)
    elif options.zoo is None:
        parser.error("hopper needs the Zoo's folder")
    else:
        hopper(options.out.resolve(), options.zoo.resolve(), options.episodes)


if __name__ == "__main__":
    main()
