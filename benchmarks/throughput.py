"""Steps per second on Hopper, on two idle cores: training beside bare physics and peers.

Training goes on from the example agent, so that its episodes are a real gait's.

    pip install envpool sb3-contrib
    python benchmarks/throughput.py
"""

import time
from functools import partial
from unittest.mock import patch

import envpool
import numpy as np
import torch
from locomotion_peers import make_model
from mujoco.batch import Batch
from sb3_contrib.common.vec_env import AsyncEval
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import rsrl
from rsrl.episodes.replaying import record
from rsrl.studies.task import load_task

TASK, AGENT, CORES, ROUNDS = load_task("hopper"), "examples/agents/hopper", 2, 3


def rate(work):
    start = time.perf_counter()
    return work() / (time.perf_counter() - start)


def training(steps):
    agent = rsrl.CVaRSPSA.load(AGENT, TASK.make_env, workers=CORES)
    before = agent.num_timesteps
    return rate(lambda: agent.learn(steps).num_timesteps - before)


def training_on_mujoco():
    """As for a robot whose model the user has changed."""
    with patch("rsrl.envs.backends.planar.physics.reproduces", return_value=False):
        return training(120_000)


def bare_physics():
    """A full batch of the gait's own states and actions, with nothing between the steps."""
    agent, robot = rsrl.CVaRSPSA.load(AGENT), TASK.make_env().unwrapped
    episode = rsrl.evaluate(agent, TASK.make_env, 1, 2, seed=0).worst[-1]
    tape = record(agent, TASK.make_env, episode, None)[1]
    rows = np.linspace(0, len(tape.actions) - 1, 256).astype(int)
    qpos, ctrl = np.array(tape.positions)[rows], np.array(tape.actions)[rows]
    qvel = np.array(tape.observations)[rows, -robot.model.nv :]
    batch, ids = Batch(robot.model, len(rows), CORES), np.arange(len(rows))
    fields = [batch.bind(name) for name in ("qpos", "qvel", "ctrl")]

    def work():
        for _ in range(80):
            for field, values in zip(fields, (qpos, qvel, ctrl), strict=True):
                field[:] = values
            batch.step(ids, 4 * robot.frame_skip)
        return 80 * 4 * len(rows)

    return rate(work)


def envpool_without_policy():
    pool = envpool.make_gymnasium("Hopper-v5", num_envs=64, num_threads=CORES)
    actions = np.random.default_rng(0).uniform(-1, 1, (1000, 64, 3))
    pool.reset()
    return rate(lambda: sum(len(pool.step(action)[1]) for action in actions))


def normalised():
    return VecNormalize(make_vec_env(TASK.make_env), norm_reward=False)


def ars(processes):
    model = make_model("ars", "hopper", 0)
    workers = AsyncEval([normalised] * processes, model.policy) if processes > 1 else None
    if workers:
        workers.get_obs_rms()  # waits until they have started; learn ends them
    return rate(lambda: model.learn(15_000, async_eval=workers).num_timesteps)


if __name__ == "__main__":
    torch.set_num_threads(1)
    training(1)  # compiles
    entries = {
        "rsrl training": partial(training, 700_000),
        "rsrl training, on mujoco.batch": training_on_mujoco,
        "bare mujoco.batch": bare_physics,
        "envpool, no policy": envpool_without_policy,
        "ARS, one process": partial(ars, 1),
        "ARS, AsyncEval on two": partial(ars, CORES),
    }
    rates = np.array([[entry() for entry in entries.values()] for _ in range(ROUNDS)])
    for name, own in zip(entries, rates.T, strict=True):
        ratios = ", ".join(f"{np.median(rates[:, k] / own):.2f}" for k in (0, 1))
        print(
            f"{name}: {np.median(own):,.0f} ({own.min():,.0f} to {own.max():,.0f}); ours {ratios}"
        )
