"""The spaces that an agent supports, and their plain-data form for checkpoints."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rsrl.core.checks import Array, InputError
from rsrl.policies.base import Policy


def describe(space: spaces.Space) -> dict[str, object]:
    """A space as JSON data. Bounds are text, since JSON has no infinity."""
    if isinstance(space, spaces.Box):
        low, high = (bound.astype(float).astype(str).tolist() for bound in (space.low, space.high))
        return {"type": "box", "low": low, "high": high, "dtype": space.low.dtype.name}
    if isinstance(space, spaces.Discrete):
        return {"type": "discrete", "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.Dict):
        return {"type": "dict", "parts": [[key, describe(s)] for key, s in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"type": "tuple", "parts": [describe(part) for part in space.spaces]}
    if isinstance(space, spaces.MultiDiscrete):
        sizes = {"nvec": space.nvec.tolist(), "start": space.start.tolist()}
        return {"type": "multidiscrete", **sizes, "dtype": space.nvec.dtype.name}
    if isinstance(space, spaces.MultiBinary):
        return {"type": "multibinary", "n": np.asarray(space.n).tolist()}
    raise InputError(
        f"the observation space {space} is not supported in training; turn it into numbers with "
        "gymnasium.wrappers.TransformObservation, or leave it out with FilterObservation"
    )


def rebuild(data: dict[str, Any]) -> spaces.Space:
    """The inverse of ``describe``."""
    if data["type"] == "box":
        dtype = np.dtype(data["dtype"])
        low, high = (np.array(data[key], float).astype(dtype) for key in ("low", "high"))
        return spaces.Box(low, high, dtype=dtype.type)
    if data["type"] == "discrete":
        return spaces.Discrete(data["n"], start=data["start"])
    if data["type"] == "tuple":
        return spaces.Tuple([rebuild(part) for part in data["parts"]])
    if data["type"] == "multidiscrete":
        return spaces.MultiDiscrete(data["nvec"], np.dtype(data["dtype"]).type, start=data["start"])
    if data["type"] == "multibinary":
        return spaces.MultiBinary(data["n"])
    return spaces.Dict([(key, rebuild(part)) for key, part in data["parts"]])


def check_fit(policy: Policy, env: gym.Env) -> None:
    """Refuse an environment whose shapes or keys are not the policy's. Bounds may differ."""
    for name in ("observation_space", "action_space"):
        own, other = _layout(getattr(policy, name)), _layout(getattr(env, name))
        if own != other:
            raise InputError(
                f"the agent's {name} is {own}, and this environment's is {other}; "
                "pass the kind of environment that it trained on"
            )


def flatten(space: spaces.Space, observation: Any) -> tuple[Array, bool]:
    """One observation, or a vector environment's, as rows; and whether it was a single one."""
    if isinstance(space, spaces.Dict):
        if not hasattr(observation, "keys") or not set(space.spaces) <= set(observation.keys()):
            raise InputError(f"the observation must be a dict with the keys {list(space.spaces)}")
        return flatten(spaces.Tuple(space.values()), [observation[key] for key in space.spaces])
    if isinstance(space, spaces.Tuple):
        if not isinstance(observation, tuple | list) or len(observation) != len(space):
            raise InputError(f"the observation must be a tuple of {len(space)} parts")
        parts = list(map(flatten, space.spaces, observation))
        return np.hstack([rows for rows, _ in parts]), parts[0][1]
    array = np.asarray(observation)
    single = array.shape == space.shape
    if not single and array.shape[1:] != space.shape:
        raise InputError(
            f"the observation has shape {array.shape}; pass shape {space.shape}, or a batch of them"
        )
    rows = array.reshape(1 if single else len(array), -1)
    if isinstance(space, spaces.Discrete):
        return (rows == space.start + np.arange(space.n)).astype(float), single
    if isinstance(space, spaces.MultiDiscrete):
        ranges = zip(rows.T, space.start.ravel(), space.nvec.ravel(), strict=True)
        hot = [column[:, None] == start + np.arange(n) for column, start, n in ranges]
        return np.hstack(hot).astype(float), single
    return rows, single


def _layout(space: spaces.Space) -> object:
    if isinstance(space, spaces.Dict):
        return [(key, _layout(part)) for key, part in space.spaces.items()]
    if isinstance(space, spaces.Tuple):
        return tuple(map(_layout, space.spaces))
    return space.shape if isinstance(space, spaces.Box) else str(space)
