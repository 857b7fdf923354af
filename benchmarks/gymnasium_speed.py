"""Audits of plain Gymnasium environments, each as a ratio to a peer in the same run.

    pip install stable-baselines3
    python benchmarks/gymnasium_speed.py [loop] [steered] [workers] [ppo] [training] [memory]

An audit's time is the whole call's: making environments, starting workers, searching and
estimating. In `loop`, `steered` and `training` a bare loop shares the core meanwhile, and each is
charged its CPU time, so that a machine's moods touch both alike. `workers` and `ppo` take turns by
the clock, and need two idle cores. It runs on Linux.
"""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing.connection import Connection

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.sampling.config import SearchConfig

POLLED_STEPS = 2000  # between two looks at the line, which then cost the bare loop nothing
CART, PENDULUM = "CartPole-v1", "Pendulum-v1"
Work = Callable[[], int]  # it returns the steps that it took


def balance(observation: np.ndarray) -> int:
    return int(observation[2] + observation[3] > 0)


def topple(observation: np.ndarray) -> int:
    """It falls after some 40 steps, so that resets count."""
    return int(observation[2] > 0)


def damp(observation: np.ndarray) -> np.ndarray:
    return -0.25 * observation[2:]


def noisy_pendulum() -> gym.Env:
    """One that reads the tape at every step, and not only in its reset."""
    return rsrl.envs.ActionNoise(gym.make(PENDULUM), 0.3)


FUNCTIONS = {
    "CartPole, a function": (balance, CART, 200),
    "CartPole, a function that soon falls": (topple, CART, 2000),
    "Pendulum, a function": (damp, PENDULUM, 300),
    "Pendulum with action noise, a function": (damp, noisy_pendulum, 300),
}
WORKERS_AUDITS = (balance, CART, 3000), (damp, PENDULUM, 5000)


def make(env: str | Callable[[], gym.Env]) -> gym.Env:
    return gym.make(env) if isinstance(env, str) else env()


@cache
def trained(name: str) -> rsrl.CVaRSPSA:
    return rsrl.CVaRSPSA(name, rho=1, seed=0).learn(50_000)


def bare_loop(policy: Callable | rsrl.CVaRSPSA, env: gym.Env, line: Connection) -> None:
    """Run whole episodes, seeded once, until a word comes. Answer with the steps a CPU second."""
    act = policy if callable(policy) else lambda observation: policy.predict(observation)[0]
    env.reset(seed=0)
    returns, steps, start = [], 0, time.process_time()
    while not line.poll():
        enough = steps + POLLED_STEPS
        while steps < enough:
            (observation, _), total, over = env.reset(), 0.0, False
            while not over:
                observation, reward, terminated, truncated, _ = env.step(act(observation))
                total, steps, over = total + reward, steps + 1, terminated or truncated
            returns.append(total)
    line.send(steps / (time.process_time() - start))


def beside_bare_loop(title: str, work: Work, policy: object, env: object) -> None:
    cores, (ours, theirs) = os.sched_getaffinity(0), multiprocessing.Pipe()
    os.sched_setaffinity(0, {max(cores)})
    peer = multiprocessing.get_context("fork").Process(
        target=bare_loop, args=(policy, make(env), theirs), daemon=True
    )
    peer.start()
    own = rate(work, time.process_time)
    ours.send("stop")
    bare = ours.recv()
    peer.join()
    os.sched_setaffinity(0, cores)
    print(f"{title}: {own:,.0f} steps a second, {own / bare:.2f} of a bare loop", flush=True)


def audit(policy: object, env: object, episodes: int, steered: bool = False, **options) -> int:
    result = rsrl.evaluate(policy, env, 0.01, episodes, 0, importance_sampling=steered, **options)
    return result.steps


def rate(work: Work, clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    return work() / (clock() - start)


def in_turns(title: str, entries: dict[str, Work], rounds: int) -> dict[str, float]:
    """Print each entry's median steps a second, and its ratios to the first. Return the former."""
    rates = np.array([[rate(work) for work in entries.values()] for _ in range(rounds)])
    print(title)
    for name, own, ratios in zip(entries, rates.T, rates.T / rates[:, 0], strict=True):
        low, middle, high = np.quantile(ratios, [0, 0.5, 1])
        print(
            f"  {name}: {np.median(own):,.0f}; {middle:.2f} ({low:.2f} to {high:.2f})", flush=True
        )
    return dict(zip(entries, np.median(rates, axis=0), strict=True))


def loop() -> None:
    agents = {
        "CartPole, an agent": (trained(CART), CART, 200),
        "Pendulum, an agent": (trained(PENDULUM), PENDULUM, 300),
    }
    for title, (policy, env, episodes) in (FUNCTIONS | agents).items():
        for form, given in ("by name", env), ("an instance", make(env)):
            work = partial(audit, policy, given, episodes)
            beside_bare_loop(f"{title}, {form}", work, policy, env)


def steered() -> None:
    audit(topple, CART, SearchConfig.fewest_episodes, steered=True)  # it imports scikit-learn
    for title, (policy, env, episodes) in FUNCTIONS.items():
        work = partial(
            audit, policy, env, max(episodes, SearchConfig.fewest_episodes), steered=True
        )
        beside_bare_loop(f"{title}, steered", work, policy, env)


def in_halves(policy: Callable, name: str, episodes: int) -> int:
    """What the machine gives: two forks that import nothing, and never wait for each other."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as forks:
        return sum(forks.map(partial(audit, policy, name), [episodes // 2] * 2))


def workers() -> None:
    for policy, name, episodes in WORKERS_AUDITS:
        entries = {
            "one worker": partial(audit, policy, name, episodes),
            "two, from an id": partial(audit, policy, name, episodes, workers=2),
            "two, from an instance": partial(audit, policy, make(name), episodes, workers=2),
            "two separate audits of half as many": partial(in_halves, policy, name, episodes),
        }
        in_turns(f"{name}, {episodes:,} episodes", entries, 3)


def ppo() -> None:
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

    def theirs(env: object, episodes: int) -> int:
        return sum(evaluate_policy(model, env, episodes, return_episode_rewards=True)[1])

    torch.set_num_threads(1)
    model = PPO("MlpPolicy", CART, seed=0).learn(25_000)
    print(f"PPO's mean return: {rsrl.evaluate(model, CART, 1, 100, 0).mean:.0f} of 500")
    sizes = {DummyVecEnv: (8, 64, 256), SubprocVecEnv: (2, 8)}
    vectors = {
        f"{kind.__name__} of {count}": make_vec_env(CART, count, 0, vec_env_cls=kind)
        for kind, counts in sizes.items()
        for count in counts
    }
    entries = {
        "evaluate_policy": partial(theirs, Monitor(gym.make(CART)), 16),
        **{name: partial(theirs, env, max(env.num_envs, 16)) for name, env in vectors.items()},
        "rsrl, from an id": partial(audit, model, CART, 256),
        "rsrl, from an instance": partial(audit, model, gym.make(CART), 256),
    }
    rates = in_turns("PPO on CartPole", entries, 3)
    best = max(vectors, key=rates.__getitem__)
    print(f"  rsrl over the best, {best}: {rates['rsrl, from an id'] / rates[best]:.2f}")
    for env in vectors.values():
        env.close()


def training() -> None:
    def learn(env: object) -> int:
        return rsrl.CVaRSPSA(env, 0.1, seed=0).learn(50_000).num_timesteps

    for policy, name in (balance, CART), (damp, PENDULUM):
        for form, given in ("by name", name), ("an instance", make(name)):
            beside_bare_loop(f"training on {name}, {form}", partial(learn, given), policy, name)


def peak(episodes: int, taped: bool) -> float:
    audit(lambda _: 0, CART, episodes, taped)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory() -> None:
    counts, spawn = (10_000, 100_000), multiprocessing.get_context("spawn")
    for taped in False, True:
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
            few, many = fresh.map(partial(peak, taped=taped), counts)
        sizes = f"{few:.0f} MiB at {counts[0]:,} episodes, {many:.0f} at {counts[1]:,}"
        print(f"{'steered' if taped else 'plain'}: {sizes}; {many / few:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (loop, steered, workers, ppo, training, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
