"""Whether the members of a vector environment are one and the same environment.

Any member may run any episode, so they must be. Each is reset from one seed and its settings are
read; then it takes a few steps, and all is done again. What repeats is compared between members,
and what does not (a counter, a clock) is left out.
"""

import copy
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

import gymnasium as gym
import numpy as np

from rsrl.envs.backends import codec
from rsrl.envs.backends.normalizers import held, statistics
from rsrl.envs.scenario import layers

TRIAL_STEPS = 8  # enough to show a function that differs, such as a wrapper's
_LABELS = re.compile(r"(^|_)(seed|rank|id|idx|index|worker|name|path|dir|file|port|render)(_|$)")
_BOOKKEEPERS = ("Monitor", "RecordEpisodeStatistics", "PassiveEnvChecker", "OrderEnforcing")

Settings = dict[tuple[int, str], object]  # by layer, from the outside, and name


def difference(envs: Sequence[gym.Env]) -> str | None:
    """How these environments differ, in words; None if they do not."""
    return _between([_settings(env) for env in envs]) if len(envs) > 1 else None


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
    vector.reset(seed=[0] * vector.num_envs)
    for (depth, name), value in each[0].items():
        # A member answers for its outermost layer that has the name, and only for public ones.
        hidden = any(name in vars(layer) for layer in stacked[:depth])
        asked = depth >= 0 and not name.startswith("_") and not hidden
        if asked and any(_plain(other) != value for other in vector.get_attr(name)):
            return f"differ in {name} from what their function makes"
    return None


def native_difference(vector: gym.vector.VectorEnv, make: Callable[[], gym.Env]) -> str | None:
    """How a vector that holds no members differs from the single environment of its id."""
    with closing(make()) as env:
        for name, value in vars(env.unwrapped).items():
            constant = isinstance(value, float | int | str) and not _LABELS.search(name)
            if constant and np.any(vars(vector).get(name, value) != value):
                return f"differ in {name} from the one that their id makes"
    return None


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
    path: list = [codec.observation_row(env.observation_space, env.reset(seed=0)[0]).tobytes()]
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
            path += (
                codec.observation_row(env.observation_space, observation).tobytes(),
                repr(outcome),
            )
            if outcome[1] or outcome[2]:
                break
    return found | {(-1, "how they step"): path}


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
    if type(value).__name__ == "RunningMeanStd":
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        parts = [_plain(x) for x in (value.values() if isinstance(value, dict) else value)]
        return NotImplemented if any(part is NotImplemented for part in parts) else parts
    return NotImplemented
