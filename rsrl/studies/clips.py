"""A run's worst episodes as frames, from its environment's own renderer."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from PIL import Image

from rsrl.core.checks import Info, InputError
from rsrl.core.wording import number, percent
from rsrl.envs.robots import RobotEnv
from rsrl.episodes.records import Episode
from rsrl.episodes.replaying import Recorder, record
from rsrl.studies.run import Run
from rsrl.studies.task import Task, failure_rule

SIZE = 240  # pixels
FRAME_RATE, MOST_FRAMES = 12.5, 150  # a longer episode plays faster than life


class Clip(NamedTuple):
    """One episode's pictures, and the words under them."""

    frames: list[Image.Image]
    title: str
    outcome: str
    failed: bool


def camera(task: Task, missing_opengl: str | None) -> gym.Env:
    """The task's environment, made to give pictures."""
    core: RobotEnv = task.make_env().unwrapped
    if "rgb_array" not in core.metadata.get("render_modes", ()):
        raise InputError(
            f"{task.env} cannot draw itself: it has no render mode 'rgb_array'; "
            "rsrl.replay gives a worst episode's numbers"
        )
    robot = type(getattr(core, "model", None)).__name__ == "MjModel"
    if robot and missing_opengl:
        raise InputError(missing_opengl)
    arguments: Info = {"render_mode": "rgb_array"}
    if robot:
        arguments |= {"width": SIZE, "height": SIZE}
        if "track" in (core.model.camera(i).name for i in range(core.model.ncam)):
            arguments["camera_name"] = "track"
    env = replace(task, env_args={**task.env_args, **arguments}).make_env()
    if robot:  # a software renderer spends nearly all its time on these
        model = env.unwrapped.model  # type: ignore[attr-defined]
        model.light_castshadow[:], model.mat_reflectance[:] = 0, 0
    return env


def worst_clips(run: Run, env: gym.Env, count: int, episodes: int, seed: int | None) -> list[Clip]:
    """The worst of some plain episodes. A seed gives every agent of a task the same ones."""
    run = replace(run, task=replace(run.task, eval_importance_sampling=False))
    worst = run.evaluate(1, episodes, seed).worst[:count]
    failure = failure_rule(run.task)
    tapes = [record(run.agent, run.task.make_env, episode, failure)[1] for episode in worst]
    longest = (env.spec and env.spec.max_episode_steps) or max(len(x.actions) for x in tapes)
    life = env.metadata.get("render_fps") or FRAME_RATE
    every = max(round(life / FRAME_RATE), math.ceil(longest / MOST_FRAMES), 1)
    rho = run.task.settings.rho
    title = "Trained on the " + ("mean" if rho == 1 else f"worst {percent(rho)}")
    clips = []
    try:
        for episode, tape in zip(worst, tapes, strict=True):
            steps = len(tape.actions)
            poses = _poses(env, episode, tape)
            frames = [_picture(env) for t in poses if t % every == 0 or t == steps]
            ending = f"failed, {steps:,} steps" if episode.failed else f"{steps:,} steps"
            outcome = f"return {number(episode.episode_return)}; {ending}"
            clips.append(Clip(frames, title, outcome, episode.failed))
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f"{run.task.env} cannot draw itself: {error}") from None
    finally:
        env.close()
    return clips


def _poses(env: gym.Env, episode: Episode, tape: Recorder) -> Iterator[int]:
    """Put the environment in each of the episode's states, and give the step's number."""
    if tape.positions:  # a robot on the batched path, whose initial state only that can set
        robot: RobotEnv = env.unwrapped
        for t, qpos in enumerate(tape.positions):
            robot.set_state(qpos, np.zeros(robot.model.nv))
            yield t
        return
    options = {"scenario": episode.scenario} if episode.scenario else None
    env.reset(seed=episode.seed, options=options)
    yield 0
    for t, action in enumerate(tape.actions, start=1):
        env.step(np.reshape(action, env.action_space.shape or ())[()])
        yield t


def _picture(env: gym.Env) -> Image.Image:
    picture = Image.fromarray(np.asarray(env.unwrapped.render())).convert("RGB")
    picture.thumbnail((SIZE, SIZE))
    return picture
