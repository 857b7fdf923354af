"""The double pendulum in MuJoCo: tail training against mean training, on five seeds.

One agent's fall rate is then checked by plain sampling in stock Gymnasium. Resumable.

    python benchmarks/pendulum.py
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from memo import remembered
from scipy import stats

import rsrl
from rsrl.agents.audit import Audit
from rsrl.agents.rollout import Rules
from rsrl.agents.simulator import Simulator
from rsrl.studies.run import Run

FOLDER = Path("runs/pendulum-study")
ARMS = {"tail": "double-pendulum", "mean": "examples/double-pendulum-mean.toml"}
SEARCH = {"tail": 20_000, "mean": 8000}  # episodes; the rarer falls need more
SEEDS, CHUNKS, CHUNK = range(5), 24, 1000


def measure(path: str, episodes: int) -> dict:
    """The mean return from plain episodes, and the fall rate from the search that evaluate uses."""
    run = Run.open(Path(path))
    policy, simulator = run.agent._state.policy, Simulator(run.task.make_env, 1, None)
    rng = np.random.default_rng(run.task.seed)
    audit = Audit(simulator, policy, run.agent.parameters, Rules(), rng)
    falls, _ = audit.towards_failure(episodes)
    _, draws = audit.plainly(1, 1000)
    return vars(falls) | {"mean": draws.episodes.returns.mean()}


def stock_falls(path: str, first_seed: int) -> int:
    agent = rsrl.CVaRSPSA.load(path)
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=200)
    env = rsrl.envs.ActionNoise(rsrl.envs.ObservationNoise(env, sigma=0.005), sigma=0.03, gain=0.2)
    falls = 0
    for seed in range(first_seed, first_seed + CHUNK):
        (observation, _), fell, truncated = env.reset(seed=seed), False, False
        while not (fell or truncated):
            observation, _, fell, truncated, _ = env.step(agent.predict(observation)[0])
        falls += fell
    return falls


def chunk(path: str, k: int) -> int:
    return remembered(FOLDER, stock_falls, path=path, first_seed=2**31 + k * CHUNK)


def study(arm: str, path: str) -> dict:
    return remembered(FOLDER, measure, path=path, episodes=SEARCH[arm])


if __name__ == "__main__":
    runs = {
        arm: [row["run"] for row in rsrl.sweep(task, seeds=SEEDS, out=FOLDER / arm).rows]
        for arm, task in ARMS.items()
    }
    with ProcessPoolExecutor() as pool:
        for arm in ARMS:
            results = list(pool.map(partial(study, arm), runs[arm]))
            for seed, r in zip(SEEDS, results, strict=True):
                low, high = r["interval"]
                falls = f"{r['probability']:.3%} ({low:.3%} to {high:.3%})"
                print(
                    f"{arm} {seed}: falls {falls}, mean {r['mean']:.1f}", *r["warnings"], flush=True
                )
            falls, mean = (np.median([r[key] for r in results]) for key in ("probability", "mean"))
            print(f"{arm}, median: falls {falls:.3%}, mean {mean:.1f}", flush=True)
        falls = sum(pool.map(partial(chunk, runs["tail"][0]), range(CHUNKS)))
    low, high = stats.binomtest(falls, CHUNKS * CHUNK).proportion_ci()
    print(
        f"tail 0 in stock Gymnasium: {falls} falls in {CHUNKS * CHUNK:,} ({low:.3%} to {high:.3%})"
    )
