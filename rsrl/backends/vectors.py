"""The single environments inside a vector environment.

Episodes run on those, each from its own ``reset``, so no autoreset mode can add or lose a step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym

from rsrl.backends import members
from rsrl.core.checks import InputError
from rsrl.envs.robots import callbacks

_RECORDERS = ("RecordEpisodeStatistics", "VecMonitor", "VecCheckNan")  # they change nothing
# These change observations in ways that a policy's stages repeat for each episode.
_STAGES = ("VecNormalize", "VecFrameStack", "VecTransposeImage", "NormalizeObservation")
_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "vector_kwargs")
_WAY_OUT = "pass a function that makes one environment, with any wrappers"


class Singles(NamedTuple):
    """Instances, or else a way to make them; and the outermost of the ``wrappers_of`` them."""

    envs: list[gym.Env]
    make: Callable[[], gym.Env] | None
    normalizer: object


def is_vector(env: object) -> bool:
    """Whether it is a vector environment of Gymnasium or of Stable-Baselines3."""
    if isinstance(env, gym.vector.VectorEnv):
        return True
    return not isinstance(env, gym.Env) and hasattr(env, "num_envs") and hasattr(env, "step_wait")


def wrappers_of(vector: object) -> list:
    """A vector environment's wrappers that change observations, from the outside in."""
    return [x for x in _layers(vector)[:-1] if _kind(x) in _STAGES]


def singles(vector: object) -> Singles:
    """Take a vector environment apart.

    Raises:
        InputError: if it has a wrapper that cannot be repeated, or members that differ.
    """
    *wrappers, core = _layers(vector)
    kinds = [_kind(wrapper) for wrapper in wrappers]
    for kind, wrapper in zip(kinds, wrappers, strict=True):
        if kind not in _RECORDERS + _STAGES or ("Normalize" in kind and kinds.count(kind) > 1):
            raise InputError(
                f"the vector wrapper {type(wrapper).__name__} cannot be used here; {_WAY_OUT}"
            )
    outermost, own = next(iter(wrappers_of(vector)), None), vars(core)
    if own.get("envs"):
        distinct = list({id(env.unwrapped): env for env in own["envs"]}.values())
        _refuse(members.difference(distinct))
        return Singles(distinct, None, outermost)
    if own.get("env_fns"):
        _refuse(members.remote_difference(core))
        return Singles([], own["env_fns"][0], outermost)
    spec = getattr(core, "spec", None) if isinstance(core, gym.vector.VectorEnv) else None
    if spec is None or spec.entry_point is None:
        raise InputError(f"{type(core).__name__} does not give up its environments; {_WAY_OUT}")
    arguments = {key: value for key, value in spec.kwargs.items() if key not in _VECTOR_ARGUMENTS}
    make = partial(gym.make, spec.id, **arguments)
    _refuse(members.native_difference(core, make))
    return Singles([], make, outermost)


def snapshot(given: object, env: gym.Env) -> list:
    """What the user can change of what they passed, whose first or only member is ``env``."""
    core = _layers(given)[-1] if is_vector(given) else None
    if isinstance(core, gym.vector.AsyncVectorEnv):
        return [callbacks(), members.remote_snapshot(core, env)]
    return [callbacks(), *map(members.snapshot, getattr(core, "envs", [env]))]


def _layers(vector: object) -> list:
    own = getattr(vector, "__dict__", {})
    inner = own.get("venv", own.get("env"))
    return [vector] if inner is None else [vector, *_layers(inner)]


def _kind(wrapper: object) -> str:
    """Its class's name. A subclass may do anything, unless it shows how it normalises."""
    return "VecNormalize" if hasattr(type(wrapper), "normalize_obs") else type(wrapper).__name__


def _refuse(difference: str | None) -> None:
    if difference:
        raise InputError(f"the environments in this vector {difference}; {_WAY_OUT}")
