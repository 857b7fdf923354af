"""The wrappers that a Zoo agent trained with, without the Zoo.

Those that only change what it sees become stages of the policy. The rest go around the environment.
"""

import copy
import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from rsrl.backends.choice import time_limit
from rsrl.core.checks import Array, Info, InputError, check_count
from rsrl.policies.loading.archive import ALLOW
from rsrl.policies.loading.extras import need
from rsrl.policies.loading.zoo import Recipe, task_name
from rsrl.policies.stages import Hide, History, Stage, TimeFeature

_ZOO = re.compile(r"(rl_zoo3|utils)\.wrappers\.(\w+)|sb3_contrib\.[\w.]+\.(TimeFeatureWrapper)")
_TRUSTED = re.compile(
    r"(gymnasium\.wrappers|stable_baselines3\.common\.atari_wrappers|sb3_contrib\.common\.wrappers"
    r"|rl_zoo3\.wrappers|minigrid\.wrappers)(\.[a-z]\w+)*\.(?!Record|Human)[A-Z]\w+"
)
_SEEING = ("TimeFeatureWrapper", "HistoryWrapper", "HistoryWrapperObsDict", "MaskVelocityWrapper")
_TRAINING_AIDS = (
    *("ActionNoiseWrapper", "DelayedRewardWrapper"),
    *("DoneOnSuccessWrapper", "TruncatedOnSuccessWrapper"),
)
_DROPPED = ""
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {  # by Gymnasium 1.0, with their arguments
    "GrayScaleObservation": ("GrayscaleObservation", {}),
    "FrameStack": ("FrameStackObservation", {"num_stack": "stack_size", "lz4_compress": _DROPPED}),
}
_VELOCITIES = {  # their places in an observation
    "CartPole": (1, 3),
    "MountainCar": (1,),
    "MountainCarContinuous": (1,),
    "Pendulum": (2,),
    "LunarLander": (2, 3, 5),
    "LunarLanderContinuous": (2, 3, 5),
}


class FrameSkip(gym.Wrapper):
    """Holds each action for ``skip`` steps, and pays their sum."""

    def __init__(self, env: gym.Env, skip: int = 4) -> None:
        super().__init__(env)
        self.skip = check_count("skip", skip)

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, Info]:
        paid = 0.0
        for _ in range(self.skip):
            observation, reward, terminated, truncated, info = self.env.step(action)
            paid += float(reward)
            if terminated or truncated:
                break
        return observation, paid, terminated, truncated, info


class ActionSmoothingWrapper(gym.ActionWrapper):
    """Acts by an exponential average of the actions, from zero."""

    def __init__(self, env: gym.Env, smoothing_coef: float = 0.0) -> None:
        super().__init__(env)
        self.kept = float(smoothing_coef)
        self.average: Array | float = 0.0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        self.average = 0.0
        return self.env.reset(seed=seed, options=options)

    def action(self, action: Array) -> Array:
        self.average = self.kept * self.average + (1 - self.kept) * action
        return np.asarray(self.average)


def _resized(env: gym.Env, shape: list[int]) -> gym.Env:
    return gym.wrappers.ResizeObservation(env, (shape[0], shape[1]))


_OWN: dict[str, Any] = {
    "FrameSkip": FrameSkip,
    "ActionSmoothingWrapper": ActionSmoothingWrapper,
    "YAMLCompatResizeObservation": _resized,
}


@dataclass(frozen=True)
class Wrap:
    """Puts wrappers around an environment, which stays as it was."""

    wrappers: tuple[tuple[Any, Info], ...] = ()

    @property
    def names(self) -> str:
        return ", ".join(wrapper.__name__ for wrapper, _ in self.wrappers)

    def __call__(self, env: gym.Env) -> gym.Env:
        if not self.wrappers:
            return env
        # As in the Zoo, the true return is the one inside all of them. Some write to its spaces.
        env = _recorded(env)
        env.observation_space = copy.deepcopy(env.observation_space)
        for wrapper, arguments in self.wrappers:
            try:
                env = wrapper(env, **arguments)
            except (gym.error.DependencyNotInstalled, ImportError) as error:
                raise InputError(
                    f"the agent's wrapper {wrapper.__name__} needs a package: {error}"
                ) from None
            except Exception as error:  # the wrapper's own
                raise InputError(
                    f"the agent's wrapper {wrapper.__name__} does not fit this environment "
                    f"({type(error).__name__}: {error}); pass the one that it trained on"
                ) from None
        return env


def _recorded(env: gym.Env) -> gym.Env:
    try:
        from stable_baselines3.common.monitor import Monitor
    except ImportError:  # an ONNX file needs no Stable-Baselines3
        return gym.wrappers.RecordEpisodeStatistics(env)
    return Monitor(env)


def split(recipe: Recipe, env: gym.Env, allow_pickle: bool) -> tuple[Wrap, list[Stage], list[str]]:
    """A recipe's wrappers: those for the environment, those for the policy, and both in words.

    Raises:
        InputError: if one cannot be had, or does not fit.
    """
    kept, words, stages = list[tuple[str, Info]](), [], list[Stage]()
    for name, arguments in recipe.wrappers:
        aid = _zoo_name(name) in _TRAINING_AIDS
        words.append(f"{'without' if aid else 'with'} {name.rpartition('.')[2]}")
        kept += [] if aid else [(name, arguments)]
    if recipe.env_id and "NoVel-" in recipe.env_id:
        kept.insert(0, ("rl_zoo3.wrappers.MaskVelocityWrapper", {}))
        words.insert(0, "with velocities hidden")
    last = max((i + 1 for i, x in enumerate(kept) if _zoo_name(x[0]) not in _SEEING), default=0)
    current = (_as_installed(*each) for each in kept[:last])
    wrap = Wrap(tuple((_wrapper(name, allow_pickle), arguments) for name, arguments in current))
    wrapped, limit = wrap(env), _limit_in_training(recipe, env)
    for name, arguments in kept[last:]:
        try:
            stages.append(_stage(_zoo_name(name), wrapped, limit, **arguments))
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(
                f"cannot repeat {name} with the arguments {arguments} on this environment "
                f"({error}); pass the one that the agent trained on"
            ) from None
    return wrap, stages, words


def _zoo_name(name: str) -> str:
    """The class's name if it is one of the Zoo's, whose package was once called ``utils``."""
    return name.rpartition(".")[2] if _ZOO.fullmatch(name) else ""


def _limit_in_training(recipe: Recipe, env: gym.Env) -> int | None:
    """The time limit that the agent's clock ran to, even if the audit's episodes are shorter."""
    spec = env.unwrapped.spec
    registered = gym.registry.get(spec.id) if spec else None
    own = [x.get("max_episode_steps") for _, x in [("", recipe.env_kwargs), *recipe.wrappers]]
    limits = [time_limit(env), registered and registered.max_episode_steps, *own]
    return next((limit for limit in reversed(limits) if limit), None)


def _stage(
    name: str,
    env: gym.Env,
    limit: int | None,
    /,
    horizon: int = 2,
    max_steps: int = 1000,
    test_mode: bool = False,
) -> Stage:
    key = "observation" if isinstance(env.observation_space, gym.spaces.Dict) else None
    if name == "MaskVelocityWrapper":
        return Hide(_VELOCITIES[task_name(getattr(env.unwrapped.spec, "id", ""))])
    if name == "TimeFeatureWrapper":
        return TimeFeature(np.inf if test_mode else float(limit or max_steps), key=key)
    size = gym.spaces.flatdim(env.action_space)
    return History(check_count("horizon", horizon), size, key=key)


def _as_installed(name: str, arguments: Info) -> tuple[str, Info]:
    """One of Gym's or Gymnasium's wrappers of any version, as the installed Gymnasium has it."""
    if not (found := re.fullmatch(r"gym(nasium)?\.wrappers\.(\w+\.)*(\w+)", name)):
        return name, arguments
    kind = found[3]
    if kind in _RENAMED and hasattr(gym.wrappers, _RENAMED[kind][0]):
        kind, keys = _RENAMED[kind]
        arguments = {keys.get(key, key): value for key, value in arguments.items()}
        arguments.pop(_DROPPED, None)
    if kind == "ResizeObservation" and "shape" in arguments:  # once, one number was a square
        arguments = arguments | {"shape": tuple(np.resize(arguments["shape"], 2).tolist())}
    return f"gymnasium.wrappers.{kind}", arguments


def _wrapper(name: str, allow_pickle: bool) -> object:
    if own := _OWN.get(_zoo_name(name)):
        return own
    if _zoo_name(name):
        home = "sb3_contrib.common" if _zoo_name(name) == "TimeFeatureWrapper" else "rl_zoo3"
        name = f"{home}.wrappers.{_zoo_name(name)}"
    if not (allow_pickle or _TRUSTED.fullmatch(name)):
        raise InputError(f"the agent's config.yml names code to run, the wrapper {name}; {ALLOW}")
    module, _, kind = name.rpartition(".")
    if module.startswith(("stable_baselines3.", "sb3_contrib.")):
        need(module.partition(".")[0], "sb3", f"the agent's wrapper {name}")
    try:
        found = getattr(import_module(module), kind)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"the agent trained with the wrapper {name}, which cannot be imported ({error}); "
            "install its package"
        ) from None
    if not (allow_pickle or (isinstance(found, type) and issubclass(found, gym.Wrapper))):
        raise InputError(f"the agent's config.yml names {name}, which is no wrapper; {ALLOW}")
    return found
