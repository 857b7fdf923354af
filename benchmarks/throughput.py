"""Steps per second on Hopper, on two idle cores: training beside its bare physics and Gymnasium.

Training has the task's settings, and goes on from the example agent, so that its episodes are a
real gait's. The ratios are medians over alternating rounds.

    python benchmarks/throughput.py
    python benchmarks/throughput.py --memory
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.agents.agent import design_of
from rsrl.backends.planar.physics import PlanarPhysics
from rsrl.episodes.replaying import record
from rsrl.studies.task import load_task

TASK, AGENT, CORES, ROUNDS = load_task("hopper"), "examples/agents/hopper", 2, 5


def rate(work):
    start = time.perf_counter()
    return work() / (time.perf_counter() - start)


def training(make=TASK.make_env, steps=1_500_000, **options):
    """Of a new agent that is given the example's gait: a disturbance changes the scenario."""
    example = rsrl.CVaRSPSA.load(AGENT)
    agent = rsrl.CVaRSPSA(make, **vars(TASK.settings), seed=0, workers=CORES, **options)
    agent.learn(1)  # past its warm-up
    spsa = agent._state.descent.spsa
    spsa.x, spsa.iteration = example.parameters, example._state.descent.spsa.iteration
    design_of(agent)[1].moments = design_of(example)[1].moments
    before = agent.num_timesteps
    return rate(lambda: agent.learn(steps).num_timesteps - before)


def varied():
    return rsrl.envs.ParameterNoise(TASK.make_env(), {"body_mass": 0.1, "geom_friction": 0.2})


def disturbed():
    env = rsrl.envs.ActionDelay(rsrl.envs.Push(varied(), sigma=10, rate=0.01), steps=(0, 1))
    return rsrl.envs.SensorDropout(env, rate=0.001, steps=2)


def changed(field, value):
    env = TASK.make_env()
    getattr(env.unwrapped.model, field)[3] += value
    return env


def leans(observation, terminated, info):
    return terminated or abs(observation[1]) > 0.19


def bare_kernel():
    """A wide batch of the gait's own states and actions, with nothing between the steps."""
    agent, robot = rsrl.CVaRSPSA.load(AGENT), TASK.make_env().unwrapped
    episode = rsrl.evaluate(agent, TASK.make_env, 1, 2, seed=0).worst[-1]
    steps = record(agent, TASK.make_env, episode, None)[1]
    rows = np.random.default_rng(0).integers(len(steps.actions), size=8192)
    qpos, controls = np.array(steps.positions)[rows], np.array(steps.actions)[rows]
    qvel = np.array(steps.observations)[rows, -robot.model.nv :]
    physics, ids = PlanarPhysics(robot.model, CORES), np.arange(len(rows))
    fields = physics.start(qpos, qvel)

    def work():
        for _ in range(100):
            fields["qpos"][:], fields["qvel"][:] = qpos, qvel
            physics.step(ids, controls, robot.frame_skip)
        return 100 * len(rows)

    return rate(work)


def gymnasium_loop():
    """Stock Hopper, without the task's noise, under a linear gait as one product of NumPy's."""
    agent, env = rsrl.CVaRSPSA.load("benchmarks/agents/hopper"), gym.make(TASK.env)
    moments, weights = design_of(agent)[1].moments, agent.parameters.reshape(3, -1)
    gains = weights[:, :-1] / moments.scale
    bias = weights[:, -1] - gains @ moments.mean

    def work():
        seen, _ = env.reset(seed=0)
        for _ in range(10_000):
            seen, _, terminated, truncated, _ = env.step((gains @ seen + bias).clip(-1, 1))
            if terminated or truncated:
                seen, _ = env.reset()
        return 10_000

    return rate(work)


def peak(episodes):
    agent = rsrl.CVaRSPSA.load(AGENT)
    rsrl.evaluate(agent, TASK.make_env, 0.01, episodes, 0, importance_sampling=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def first_run(task):
    """The seconds that a short run takes with an empty cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("first", "second"):
            command = f"-m rsrl train {task} --set steps=1 --set eval_episodes=10 --out {name}"
            settings = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}}
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *command.split()], capture_output=True, check=True, **settings
            )
            yield time.perf_counter() - start


def main():
    training(steps=1)  # compiles
    if "--memory" in sys.argv:
        for episodes in (2500, 25_000):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(f"{episodes:,} episodes: {pool.apply(peak, (episodes,)):.0f} MiB")
        for task in ("hopper", "glucose"):
            print("{}: a first run {:.1f} s, a second {:.1f} s".format(task, *first_run(task)))
        return
    entries = {
        "training": training,
        "bare kernel": bare_kernel,
        "Gymnasium loop": gymnasium_loop,
        "training, masses and friction drawn": partial(training, varied),
        "training, all four disturbances": partial(training, disturbed),
        "training, a heavier leg": partial(training, partial(changed, "body_mass", 0.2)),
        "training, failure=": partial(training, steps=500_000, failure=leans),
        "training, dry friction (MuJoCo)": partial(
            training, partial(changed, "dof_frictionloss", 0.1), 1
        ),
    }
    rates = np.array([[entry() for entry in entries.values()] for _ in range(ROUNDS)])
    print("steps a second (range); as a share of training; times the Gymnasium loop")
    for name, own in zip(entries, rates.T, strict=True):
        share, times = (np.median(own / rates[:, k]) for k in (0, 2))
        spread = f"{np.median(own):,.0f} ({own.min():,.0f} to {own.max():,.0f})"
        print(f"{name}: {spread}; {share:.3f}; {times:.1f}")


if __name__ == "__main__":
    main()
