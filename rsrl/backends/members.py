"""Whether the members of a vector environment are one and the same environment.

Any member may run any episode, so they must be. Each is reset from one seed and its settings are
read; then it takes a few steps, and all is done again. What repeats is compared between members,
and what does not (a counter, a clock) is left out.
"""

import copy
import pickle
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from rsrl.backends import codec
from rsrl.backends.batch import BatchEnv
from rsrl.backends.normalizers import held, statistics
from rsrl.envs.scenario import layers

TRIAL_STEPS = 8  # enough to show a function that differs, such as a wrapper's
MOST_VALUES = 10_000  # more are data, not settings, and too slow to read at each iteration
_LABELS = re.compile(r"(^|_)(seed|rank|id|idx|index|worker|name|path|dir|file|port|render)(_|$)")
_BOOKKEEPERS = ("Monitor", "RecordEpisodeStatistics", "PassiveEnvChecker", "OrderEnforcing")

_STEPS = (-1, "how they step")

Settings = dict[tuple[int, str], object]  # by layer, from the outside, and name


def difference(envs: Sequence[gym.Env]) -> str | None:
    """How these environments differ, in words; None if they do not."""
    return _between([_settings(env) for env in envs]) if len(envs) > 1 else None


def copy_difference(env: gym.Env, copied: gym.Env) -> str | None:
    """Why a copy cannot be taken for the environment, in words; None if it can."""
    each = [_settings(env), _settings(copied)]
    if not all(_STEPS in settings for settings in each):
        return "its episodes do not follow from their seeds alone"
    return (found := _between(each)) and f"it and its copy {found}"


def remote_difference(vector: gym.vector.AsyncVectorEnv) -> str | None:
    """How members in other processes differ from each other, or from what their function makes."""
    with ExitStack() as stack:
        envs = [stack.enter_context(closing(make())) for make in dict.fromkeys(vector.env_fns)]
        if statistics(envs[0], ["obs_rms"]):
            return "keep their normalisation's statistics in other processes"
        each = [_settings(env) for env in envs]
        stacked = list(layers(envs[0]))
    if found := _between(each):
        return found
    path = cast(list, each[0].get(_STEPS, []))
    paths = _remote_paths(vector, len(path) - 1) if path else []
    vector.reset(seed=[0] * vector.num_envs)
    for (depth, name), value in each[0].items():
        # A member answers for its outermost layer that has the name, and only for public ones.
        hidden = any(name in vars(layer) for layer in stacked[:depth])
        asked = depth >= 0 and not name.startswith("_") and not hidden
        if asked and any(_plain(other) != value for other in vector.get_attr(name)):
            return f"differ in {name} from what their function makes"
    if any(other != path for other in paths):
        return "step in another way than what their function makes"
    return None


def native_difference(vector: gym.vector.VectorEnv, make: Callable[[], gym.Env]) -> str | None:
    """How a vector that holds no members differs from the single environment of its id."""
    with closing(make()) as env:
        limit = vars(vector).get("max_episode_steps")
        if limit and env.spec and limit != env.spec.max_episode_steps:
            return "have another time limit than the one that their id makes"
        for name, value in vars(env.unwrapped).items():
            constant = isinstance(value, float | int | str) and not _LABELS.search(name)
            if constant and np.any(vars(vector).get(name, value) != value):
                return f"differ in {name} from the one that their id makes"
    return None


def snapshot(env: gym.Env) -> list:
    """An environment's present settings, which differ once the user has changed one."""
    return [{name: _now(x) for name, x in vars(layer).items()} for layer in layers(env)]


def remote_snapshot(vector: gym.vector.AsyncVectorEnv, like: gym.Env) -> list:
    """The public settings of members in other processes, which are made ``like`` this one."""
    own = {} if vector.closed else vars(like.unwrapped)
    names = [k for k, x in own.items() if k[0] != "_" and _plain(x) is not NotImplemented]
    return [_plain(vector.get_attr(name)) for name in names]


def _now(value: object) -> object:
    """Plain data and rsrl's own objects by their content; the rest, and bulk, by identity."""
    if isinstance(value, np.ndarray | dict | list | tuple):
        if (value.size if isinstance(value, np.ndarray) else len(value)) > MOST_VALUES:
            return id(value)
        if not isinstance(value, np.ndarray):
            return [_now(x) for x in (value.items() if isinstance(value, dict) else value)]
    if type(value).__module__.startswith("rsrl.") and not isinstance(value, BatchEnv | gym.Env):
        return _now(getattr(value, "__dict__", None))
    return id(value) if (plain := _plain(value)) is NotImplemented else plain


def _between(each: list[Settings]) -> str | None:
    for other in each[1:]:
        for key, value in each[0].items():
            if other.get(key, value) != value:
                return f"differ from each other in {key[1]}"
    return None


def _settings(env: gym.Env) -> Settings:
    with held(statistics(env)):
        first, second = _trial(env), _trial(env)
    return {key: value for key, value in first.items() if second.get(key) == value}


def _trial(env: gym.Env) -> Settings:
    actions = copy.deepcopy(env.action_space)
    actions.seed(0)
    path = [_moment(env.observation_space, env.reset(seed=0)[0])]
    stack = [x for x in layers(env) if type(x).__name__ not in _BOOKKEEPERS]
    spec = env.unwrapped.spec
    found: Settings = {(-1, "their id"): spec and spec.id}
    found[-1, "their wrappers"] = [type(layer).__name__ for layer in stack]
    for depth, layer in enumerate(layers(env)):
        for name, value in vars(layer).items() if layer in stack else ():
            if not _LABELS.search(name) and (plain := _plain(value)) is not NotImplemented:
                found[depth, name] = plain
    if not any(hasattr(layer, "action_masks") for layer in (env.unwrapped, *map(type, stack))):
        for _ in range(TRIAL_STEPS):  # with masks, a random action may be forbidden
            observation, *outcome = env.step(actions.sample())[:4]
            path.append(_moment(env.observation_space, observation, *outcome))
            if outcome[1] or outcome[2]:
                break
    return found | {_STEPS: path}


def _remote_paths(vector: gym.vector.AsyncVectorEnv, steps: int) -> list[list]:
    """Each member's path through the first steps of a trial."""
    space, actions = vector.single_observation_space, copy.deepcopy(vector.single_action_space)
    actions.seed(0)
    first = iterate(vector.observation_space, vector.reset(seed=[0] * vector.num_envs)[0])
    paths = [[_moment(space, observation)] for observation in first]
    for _ in range(steps):
        empty: Any = create_empty_array(actions, len(paths))
        batch = concatenate(actions, [actions.sample()] * len(paths), empty)
        observations, *outcomes, _ = vector.step(batch)
        for path, *moment in zip(
            paths, iterate(vector.observation_space, observations), *outcomes, strict=True
        ):
            path.append(_moment(space, *moment))
    return paths


def _moment(space: gym.Space, observation: object, *outcome: Any) -> tuple:
    """A step as a vector would show it: in the space's types, and without its last observation."""
    numbers = [float(np.sum(x)) for x in outcome]
    rows = codec.observations(space, codec.observation_row(space, observation)[None])
    return repr(numbers), any(numbers[1:]) or pickle.dumps(rows)


def _plain(value: object) -> object:
    """A value as something that ``==`` compares; NotImplemented if it is no plain data."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float | np.number | np.bool_):
        return repr(float(value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    if type(value).__name__ == "MjModel":
        return value.__getstate__()
    if type(value).__name__ == "b2World":
        value = tuple(cast(Any, value).gravity)
    if type(value).__name__ == "RunningMeanStd":
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        parts = [_plain(x) for x in (value.values() if isinstance(value, dict) else value)]
        return NotImplemented if any(part is NotImplemented for part in parts) else parts
    return NotImplemented
