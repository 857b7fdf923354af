"""The single environments inside a vector environment.

Episodes run on those, each from its own ``reset``, so no autoreset mode can add or lose a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

from rsrl.core.checks import InputError

_RECORDERS = ("RecordEpisodeStatistics", "VecMonitor", "VecCheckNan")  # they change nothing
_VECTOR_ARGUMENTS = ("num_envs", "vectorization_mode", "vector_kwargs")
_WAY_OUT = "pass a function that makes one environment, with any wrappers"


class Singles(NamedTuple):
    """Instances, or else a way to make them; and the ``VecNormalize`` that was around them."""

    envs: list[gym.Env]
    make: Callable[[], gym.Env] | None
    normalizer: Any


def is_vector(env: object) -> bool:
    """Whether it is a vector environment of Gymnasium or of Stable-Baselines3."""
    if isinstance(env, gym.vector.VectorEnv):
        return True
    return not isinstance(env, gym.Env) and hasattr(env, "num_envs") and hasattr(env, "step_wait")


def singles(vector: Any) -> Singles:
    normalizer = None
    while (inner := vars(vector).get("venv", vars(vector).get("env"))) is not None:
        name = type(vector).__name__
        if name == "VecNormalize" and normalizer is None:
            normalizer = vector
        elif name not in _RECORDERS:
            raise InputError(f"the vector wrapper {name} cannot be used here; {_WAY_OUT}")
        vector = inner
    own = vars(vector)
    if own.get("envs") or own.get("env_fns"):
        specs = (own.get("envs") and [env.spec for env in own["envs"]]) or vector.get_attr("spec")
        if (
            len({spec and repr((spec.id, spec.kwargs, spec.max_episode_steps)) for spec in specs})
            > 1
        ):
            raise InputError(f"the environments in this vector differ from each other; {_WAY_OUT}")
        if "envs" not in own:
            return Singles([], own["env_fns"][0], normalizer)
        distinct = {id(env.unwrapped): env for env in own["envs"]}
        return Singles(list(distinct.values()), None, normalizer)
    spec = getattr(vector, "spec", None) if isinstance(vector, gym.vector.VectorEnv) else None
    if spec is None or spec.entry_point is None:
        raise InputError(f"{type(vector).__name__} does not give up its environments; {_WAY_OUT}")
    arguments = {key: value for key, value in spec.kwargs.items() if key not in _VECTOR_ARGUMENTS}
    return Singles([], lambda: gym.make(spec.id, **arguments), normalizer)
