"""The study behind docs/results/locomotion.md: the tail against the mean, samplers and peers.

It is resumable; after a change to a task, delete runs/locomotion. With the names of some tasks it
runs only those.

    pip install sb3-contrib
    python benchmarks/locomotion.py [TASK]...
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import numpy as np
from locomotion_peers import as_function, train_batched_ars, train_peer
from locomotion_report import report
from memo import remembered

import rsrl
from rsrl.studies.task import load_task

FOLDER, SEEDS, RHO = Path("runs/locomotion"), (0, 1, 2), 0.01
TEST_EPISODES = {
    **{"hopper": 3000, "swimmer": 2000, "half-cheetah": 2000, "walker": 2000},
    **{"double-pendulum": 10_000, "pendulum": 20_000},
}
PAPER = ("hopper", "swimmer", "double-pendulum", "pendulum")
MEAN_TASKS = {"double-pendulum": "examples/double-pendulum-mean.toml"}  # tuned for the mean
FAST_DECAY = {"perturbation_decay": 0.25}  # Hopper's samplers are compared at this setting
PEER_SECONDS = {"hopper": 360, "swimmer": 45}  # on one core; more than any of rsrl's runs takes
ZOO_STEPS = 7_000_000  # the budget that ARS's Hopper settings were published for
STOCK_EPISODES, STOCK_CHUNK = 500, 250


def arms(task):
    """Each way to train, by name: the task's source, and the keys to change."""
    own = load_task(task).settings
    found = {"mean": (MEAN_TASKS.get(task, task), {"rho": 1})}
    found |= {
        f"rho {x}": (task, {"rho": x}) for x in ((0.1, 0.01, 0.001) if task in PAPER else [own.rho])
    }
    plain = {"importance_sampling": False}
    if task == "hopper":
        samplers = {"importance": {}, "plain": plain, "splitting": plain | {"splitting": True}}
        found |= {f"fast decay, {name}": (task, FAST_DECAY | x) for name, x in samplers.items()}
    elif task in PAPER:
        found[f"rho {own.rho}, plain"] = task, plain
    return found


def train_arm(task, name):
    """On one core, like the peers. The time is a run's share of the processor's, with its test."""
    (source, changes), before = arms(task)[name], sum(os.times()[2:4])
    rare = task == "double-pendulum"  # its falls need a search, and differ much by seed
    seeds = range(5) if rare else SEEDS
    test = {"eval_rho": RHO, "eval_episodes": TEST_EPISODES[task], "eval_importance_sampling": rare}
    out = FOLDER / task / name.replace(",", "").replace(" ", "-")
    done = rsrl.sweep(
        source, seeds=seeds, out=out, changes=changes | test, workers=1, progress=False
    )
    if done.failed:
        sys.exit(done.failed[0]["error"])
    seconds = (sum(os.times()[2:4]) - before) / len(seeds)
    return [row | {"seconds": seconds} for row in done.rows]


def figures(result):
    """The columns of a sweep's row."""
    pairs = {"mean": result.mean_interval, "cvar": result.cvar_interval}
    row = {"mean": result.mean, "cvar": result.cvar, "failure_rate": result.failure_rate}
    for name, (low, high) in (pairs | {"failure": result.failure_interval}).items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    return row


def peer_policy(peer, task, seed):
    if peer == "ars, batched":
        options = {"task": task, "seed": seed, "steps": ZOO_STEPS}
        return remembered(FOLDER / "peers", train_batched_ars, **options)
    options = {"peer": peer, "task": task, "seed": seed, "seconds": PEER_SECONDS[task]}
    return remembered(FOLDER / "peers", train_peer, **options) | {"seconds": PEER_SECONDS[task]}


def test_peer(peer, task, seed):
    """On the very episodes that rsrl's agents meet."""
    data, chosen = peer_policy(peer, task, seed), load_task(task)
    policy = rsrl.PolicyAdapter(as_function(data), batched=True)
    test = RHO, TEST_EPISODES[task], chosen.eval_seed
    result = rsrl.evaluate(policy, chosen.make_env, *test, importance_sampling=False, workers=1)
    return figures(result) | {"trained_steps": data["steps"], "seconds": data["seconds"]}


def stock_hopper(arm, seed, run, chunk):
    """Returns and falls from a plain loop over Gymnasium's own Hopper."""
    agent = run and rsrl.CVaRSPSA.load(run)
    act = (
        (lambda x: agent.predict(x)[0]) if agent else as_function(peer_policy(arm, "hopper", seed))
    )
    env = rsrl.envs.ObservationNoise(gym.make("Hopper-v5"), sigma=0.02)
    env, episodes = rsrl.envs.ActionNoise(env, sigma=0.1, gain=0.15), []
    for i in range(chunk * STOCK_CHUNK, (chunk + 1) * STOCK_CHUNK):
        observation, _ = env.reset(seed=2**31 + 10**6 * seed + i)
        total, fell, truncated = 0.0, False, False
        while not (fell or truncated):
            observation, reward, fell, truncated, _ = env.step(act(observation))
            total += float(reward)
        episodes.append((total, bool(fell)))
    return episodes


def peer_arm(peer, task):
    return [remembered(FOLDER / "peers", test_peer, peer=peer, task=task, seed=s) for s in SEEDS]


def start(task, pool):
    jobs = {
        name: pool.submit(remembered, FOLDER / "arms", train_arm, task=task, name=name)
        for name in arms(task)
    }
    peers = ["ars", "ppo"] * (task in PEER_SECONDS) + ["ars, batched"] * (task == "hopper")
    return jobs | {peer: pool.submit(peer_arm, peer, task) for peer in peers}


def check_in_stock(rows, pool):
    for arm in (f"rho {load_task('hopper').settings.rho}", "mean", "ars"):
        for seed, row in zip(SEEDS, rows[arm], strict=True):
            key = {"arm": arm, "seed": seed, "run": row.get("run")}
            jobs = [
                pool.submit(remembered, FOLDER / "stock", stock_hopper, **key, chunk=k)
                for k in range(STOCK_EPISODES // STOCK_CHUNK)
            ]
            returns, falls = np.concatenate([job.result() for job in jobs]).T
            cvar = rsrl.sample_tail(returns, RHO, tail="lower").cvar
            print(
                f"stock Gymnasium, {arm}, seed {seed}: mean {returns.mean():,.0f}, "
                f"CVaR {cvar:,.0f}, {falls.sum():.0f} falls in {len(falls)}",
                flush=True,
            )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = {task: start(task, pool) for task in sys.argv[1:] or TEST_EPISODES}
        results = {task: {k: job.result() for k, job in own.items()} for task, own in jobs.items()}
        report(results, FOLDER)
        if "hopper" in results:
            check_in_stock(results["hopper"], pool)
