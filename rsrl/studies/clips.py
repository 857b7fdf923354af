"""Episodes as frames, from their environment's own renderer."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from PIL import Image

from rsrl.core.checks import Array, Info, InputError
from rsrl.core.wording import number, percent
from rsrl.envs.robots import RobotEnv
from rsrl.envs.wrappers.models import mujoco_model
from rsrl.episodes.records import Episode
from rsrl.episodes.replaying import record
from rsrl.policies.loading import Loaded
from rsrl.policies.loading.wrapping import Wrap
from rsrl.studies.run import Run, base_of
from rsrl.studies.sources import env_maker
from rsrl.studies.task import Task, failure_rule

SIZE = 240  # pixels
FRAME_RATE, MOST_FRAMES = 12.5, 150  # a longer episode plays faster than life
LAST_FRAMES = 60  # that show how a failure ends


class Clip(NamedTuple):
    """One episode's pictures, and the words under them."""

    frames: list[Image.Image]
    title: str
    outcome: str
    failed: bool


def can_draw(core: gym.Env) -> bool:
    return "rgb_array" in core.metadata.get("render_modes", ())


def camera(task: Task, missing_opengl: str | None) -> gym.Env:
    """The task's environment, made to give pictures."""
    core: RobotEnv = task.make_env().unwrapped
    if not can_draw(core):
        raise InputError(
            f"{task.env} cannot draw itself: it has no render mode 'rgb_array'; "
            "--episode 1 --out steps.csv gives the worst episode's numbers"
        )
    robot = mujoco_model(core) is not None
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
    """The worst of some Monte Carlo episodes. A seed gives every agent of a task the same ones."""
    run = replace(run, task=replace(run.task, eval_importance_sampling=False))
    worst = run.evaluate(1, episodes, seed).worst[:count]
    rho, base = run.task.settings.rho, base_of(run)
    title = "Trained on the " + ("mean" if rho == 1 else f"worst {percent(rho)}")
    return clips(run.task, Loaded(run.agent, base.wrap if base else Wrap(), ""), env, worst, title)


def clips(
    task: Task,
    loaded: Loaded,
    env: gym.Env,
    episodes: Sequence[Episode],
    title: str,
    endings: bool = False,
) -> list[Clip]:
    """These episodes as ``env``, the task's `camera`, shows them. That is closed afterwards.

    With ``endings``, each shows only its last seconds up to the failure, and may be wider.
    """
    make, failure = env_maker(task, loaded), failure_rule(task)
    runs = [record(loaded.policy, make, episode, failure) for episode in episodes]
    longest = (env.spec and env.spec.max_episode_steps) or max(len(x.actions) for _, x in runs)
    life = env.metadata.get("render_fps") or FRAME_RATE
    every = max(round(life / FRAME_RATE), 1 if endings else math.ceil(longest / MOST_FRAMES), 1)
    made, width = [], 2 * SIZE if endings else SIZE
    try:
        for episode, (done, tape) in zip(episodes, runs, strict=True):
            steps = len(tape.actions)
            shown, words = (
                [*range(0, steps, every), steps],
                outcome(episode.episode_return, episode.failed, steps),
            )
            if endings:
                end = int(done.failed_at[0]) or steps
                shown = list(range(end, -1, -every))[:LAST_FRAMES][::-1]
                words = f"steps {shown[0]:,} to {end:,}, where it fails"
            if tape.positions:  # a batched robot, whose initial state only that path can set
                frames = [_posed(env, tape.positions[t]) for t in shown]
            else:
                film = _Film(loaded.wrap(env), {*shown}, width)
                filmed = record(loaded.policy, film, episode, failure)[1]
                if len(filmed.rewards) != steps or not np.allclose(filmed.rewards, tape.rewards):
                    raise InputError(
                        f"{task.env} takes another course while it draws, so the picture would not "
                        "be of this episode; --episode 1 --out steps.csv gives the numbers"
                    )
                frames = film.frames
            made.append(Clip(frames, title, words, episode.failed))
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f"{task.env} cannot draw itself: {error}") from None
    finally:
        env.close()
    return made


def outcome(episode_return: float, failed: bool, steps: int) -> str:
    return f"return {number(episode_return)}; {'failed, ' if failed else ''}{steps:,} steps"


class _Film(gym.Wrapper):
    """Keeps a picture of the last episode after each of these steps.

    They are the policy's steps, so the film must be the outermost wrapper.
    """

    def __init__(self, env: gym.Env, shown: set[int], width: int) -> None:
        super().__init__(env)
        self.frames: list[Image.Image] = []
        self._shown, self._width, self._steps = shown, width, 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        result = self.env.reset(seed=seed, options=options)
        self.frames, self._steps = [], 0
        self._shoot()
        return result

    def step(self, action: object) -> tuple:
        result = self.env.step(action)
        self._steps += 1
        self._shoot()
        return result

    def _shoot(self) -> None:
        if self._steps in self._shown:
            self.frames.append(_picture(self, self._width))


def _posed(env: gym.Env, qpos: Array) -> Image.Image:
    robot: RobotEnv = env.unwrapped
    robot.set_state(qpos, np.zeros(robot.model.nv))
    return _picture(env)


def _picture(env: gym.Env, width: int = SIZE) -> Image.Image:
    picture = Image.fromarray(np.asarray(env.unwrapped.render())).convert("RGB")
    picture.thumbnail((width, SIZE))
    return picture
