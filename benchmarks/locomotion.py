"""The study behind docs/results/locomotion.md: a task's defaults against baselines and an ablation.

All arms of a seed go on from the end of the same warm-up, so they share a gait, a policy's form and
a budget. It is resumable; after a change to a task, delete runs/locomotion.

    python benchmarks/locomotion.py [--tune] [TASK]...
"""

import argparse
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
from locomotion_report import report, show_tuning
from memo import pool, remembered

import rsrl
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

FOLDER, TUNING_SEED = Path("runs/locomotion"), 0
USUAL_SEEDS, SEEDS = range(400, 403), {"hopper": range(400, 405)}
NOISES = {  # for mean training: the best of those tried on the tuning seed, and then the others
    "hopper": (3, 2),
    "walker": (2, 1.5, 2.5),
    "half-cheetah": (1.5, 2, 3),
    "double-pendulum": (2, 1.5, 3),
}
VARIANTS = {  # changes to a task's tail training, each on so many of the seeds
    "hopper": [({"importance_sampling": False}, 2)],
    "double-pendulum": [({"importance_sampling": False}, 3), ({"rho": 1}, 3)],
}
FEWER = 3000  # episodes at most in the audit of a baseline or a variant
STRESS, STRESS_EPISODES = 1.5, 1500  # times the noise, in a plain test
STOCK = {"hopper": 2.5, "walker": 2, "double-pendulum": 2}  # noises at which falls can be counted
STOCK_EPISODES = 60  # of each agent
BASELINE_SEEDS = {"hopper": 2}  # the first so many, and otherwise all
COUNTED = {"hopper": 10_000, "double-pendulum": 40_000}  # plain episodes at the true noise
RANKED = {"walker": 5000, "half-cheetah": 8000}  # plain episodes, the same for all, to rank CVaRs


def noisy(task, scale):
    keys = "observation_sigma", "observation_bias", "action_sigma", "action_gain"
    return replace(task, **{key: scale * getattr(task, key) for key in keys})


def tested_rho(task):
    return task.eval_rho or task.settings.rho


def seeds_of(task):
    return SEEDS.get(task, USUAL_SEEDS)


def folder_of(task, seed):
    return FOLDER / task / str(seed)


def train_default(task, seed):
    """As `rsrl train` does. The agent is also kept as it was when the warm-up ended."""
    run = Run.resume(load_task(task, {"seed": seed}), folder_of(task, seed) / "default", 1)
    warm = folder_of(task, seed) / "warm.npz"

    def keep(_):
        state = run.agent._state
        if not (warm.exists() or state.schedule.warming_up):
            run.agent.save(warm)

    run.train(keep)
    return run


def train_other(task, seed, noise, changes):
    chosen = load_task(task, changes)
    env = noisy(chosen, noise).make_env
    agent = rsrl.CVaRSPSA.load(folder_of(task, seed) / "warm.npz", env, workers=1)
    agent._state = agent._state._replace(settings=chosen.settings)
    if not chosen.settings.importance_sampling:  # the noise is still raised, so only this differs
        agent._state.descent.sampler.components = 0
    return agent.learn(chosen.steps - agent.num_timesteps)


def stock_falls(agent, task, seed):
    """From a plain loop over Gymnasium's own environment, in rsrl's noise wrappers."""
    env, falls = task.make_env(), 0
    assert isinstance(env.unwrapped, gym.envs.mujoco.MujocoEnv)
    for episode in range(STOCK_EPISODES):
        observation, _ = env.reset(seed=2**31 + 10**4 * seed + episode)
        fell = truncated = False
        while not (fell or truncated):
            observation, _, fell, truncated, _ = env.step(agent.predict(observation)[0])
        falls += bool(fell)
    return falls


def arm(task, seed, noise=1, **changes):
    """Train and test one agent. Without changes, it is the task's own run."""
    chosen = load_task(task)
    if not changes:
        agent, result = (run := train_default(task, seed)).agent, run.evaluate()
        run.save(result)
    else:
        agent = train_other(task, seed, noise, changes)
        agent.save(folder_of(task, seed) / f"{name_of(changes)}, noise {noise}.npz")
        test = tested_rho(chosen), min(chosen.eval_episodes, FEWER), chosen.eval_seed
        result = rsrl.evaluate(agent, chosen.make_env, *test, workers=1)
    return figures(task, seed, agent, result, in_stock=changes.get("rho", 1) == 1)


def figures(task, seed, agent, result, in_stock=True):
    """An audit's figures, and those of plain tests at more noise."""
    chosen = load_task(task)
    row = {name: getattr(result, name) for name in ("mean", "cvar", "failure_rate")}
    row |= {name: getattr(result, name) for name in ("cvar_interval", "failure_interval")}
    row |= {"seed": seed, "trained_rho": agent.trained_rho, "warned": bool(result.warnings)}
    row |= {"noise_scale": agent.noise_scale, "training_warned": bool(agent.warnings)}

    def plain(scale, episodes):
        env, options = noisy(chosen, scale).make_env, {"importance_sampling": False, "workers": 1}
        return rsrl.evaluate(agent, env, tested_rho(chosen), episodes, seed, **options)

    if task in COUNTED:
        row["counted"] = [int(plain(1, COUNTED[task]).sample.failed.sum()), COUNTED[task]]
    if task in RANKED:  # audits miss setbacks from white noise late in an episode
        test = plain(1, RANKED[task])
        row["plain"] = {name: getattr(test, name) for name in ("mean", "cvar", "cvar_interval")}
        row["counted"] = [int(test.sample.failed.sum()), RANKED[task]]
    if task in STOCK and seed != TUNING_SEED:
        row["stressed"] = plain(STRESS, STRESS_EPISODES).failure_rate
        if in_stock:
            falls = stock_falls(agent, noisy(chosen, STOCK[task]), seed)
            row["stock"] = [
                STOCK[task],
                falls,
                STOCK_EPISODES,
                plain(STOCK[task], 400).failure_rate,
            ]
    return row


def name_of(changes):
    return ", ".join(f"{key}={value}" for key, value in changes.items())


def arms(task, tuning):
    """By name, the options of each, and on how many seeds it runs."""
    noises = NOISES[task] if tuning else NOISES[task][:1]
    found = {
        f"mean at {x:g} times the noise": ({"rho": 1, "noise": x}, BASELINE_SEEDS.get(task))
        for x in noises
    }
    return found | {name_of(x): (x, count) for x, count in VARIANTS.get(task, ()) if not tuning}


def study(task, seeds, workers):
    def submit(seed, **options):
        return workers.submit(remembered, FOLDER / "rows", arm, task=task, seed=seed, **options)

    own = [submit(seed) for seed in seeds]
    jobs = {name: [] for name in arms(task, TUNING_SEED in seeds)}
    for seed, job in zip(seeds, own, strict=True):
        job.result()  # its warm-up is there now
        for name, (options, count) in arms(task, TUNING_SEED in seeds).items():
            if seed in seeds[:count]:
                jobs[name].append(submit(seed, **options))
    jobs[f"rho {load_task(task).settings.rho:g}"] = own
    return jobs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(NOISES))
    parser.add_argument("--tune", action="store_true", help="try each noise, on another seed")
    options = parser.parse_args()
    with pool() as workers:
        jobs = {
            task: study(task, [TUNING_SEED] if options.tune else seeds_of(task), workers)
            for task in options.tasks
        }
        results = {
            task: {name: [job.result() for job in row] for name, row in own.items()}
            for task, own in jobs.items()
        }
    show_tuning(results) if options.tune else report(results, FOLDER)
