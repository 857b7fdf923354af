"""The shortest ways that are exact, from observations to the actions of someone's policy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from rsrl.backends import codec
from rsrl.core.checks import Array
from rsrl.policies import stages
from rsrl.policies.outputs import checked_actions

Shortcut = Callable[[Array], Array]  # from rows of observations to their actions
Single = Callable[[Array], object]  # from one row to its action, as the environment takes it
TABLED_CHOICES = 1024  # a lookup is quicker than making a NumPy integer
_WHOLE = frozenset({int, bool, np.int64, np.int32, np.bool_})
_REAL = frozenset({np.ndarray, list, tuple, float, np.float32, np.float64})


def single(function: Callable, observations: gym.Space, actions: gym.Space) -> Single:
    """For a function of one observation that has no memory, and draws nothing."""
    read, check, dtype = _reader(observations), _checker(actions), _dtype(observations)
    if isinstance(observations, Box) and len(observations.shape) == 1:
        return lambda row: check(function(row.copy() if row.dtype is dtype else row.astype(dtype)))
    return lambda row: check(function(read(row)))


def one_by_one(act: Single, actions: gym.Space) -> Shortcut:
    if isinstance(actions, codec.NUMERIC):
        shape = () if isinstance(actions, Discrete) else (-1,)
        return lambda rows: np.array([act(row) for row in rows]).reshape(len(rows), *shape)
    return lambda rows: np.fromiter(map(act, rows), object, len(rows))


def all_at_once(
    rowwise: Callable[..., Array],
    before: Sequence[stages.Stage],
    observations: gym.Space,
    actions: gym.Space,
) -> Shortcut:
    """For a model's ``rowwise`` form, behind stages that have no memory."""
    valid = isinstance(actions, Discrete) and actions.start == 0
    width = actions.low.size if isinstance(actions, Box) else None

    def act(rows: Array) -> Array:
        chosen = rowwise(stages.apply(before, codec.observations(observations, rows), ())[0])
        if valid:
            return chosen
        if chosen.shape == (len(rows), width) and math.isfinite(sum(chosen.ravel().tolist())):
            return chosen.astype(actions.dtype)
        return checked_actions(actions, chosen, len(rows), False)

    return act


def _dtype(space: gym.Space) -> np.dtype | None:
    """NumPy's own object for it, which a space that has been sent to a worker lacks."""
    return None if space.dtype is None else np.dtype(space.dtype.str)


def _reader(space: gym.Space) -> Callable[[Array], object]:
    """From a row to an observation, which the policy is free to change."""
    dtype, shape = space.dtype, space.shape or ()
    if isinstance(space, Discrete):
        return lambda row: space.start + row.argmax()
    if not isinstance(space, Box):
        return lambda row: stages.take(codec.observations(space, row[None]), 0)
    return lambda row: row.astype(dtype).reshape(shape)


def _checker(space: gym.Space) -> Callable[[Any], object]:
    """One checked action in the space's own form. The usual ones pass at a glance."""
    dtype, shape = _dtype(space), space.shape or ()
    choices, lone, ndarray, isfinite = {}, shape == (1,), np.ndarray, math.isfinite
    if isinstance(space, Discrete):
        first = int(space.start)
        choices = {x: np.int64(x) for x in range(first, first + min(int(space.n), TABLED_CHOICES))}

    def other(returned: object) -> object:
        return codec.actions(space, checked_actions(space, returned, 1, False)[0])

    def choice(returned: Any) -> object:
        if type(returned) in _WHOLE and returned in choices:
            return choices[returned]
        if type(returned) is np.ndarray and returned.size == 1 and returned.dtype.kind == "i":
            return choice(returned.item())
        return other(returned)

    def real(returned: Any) -> object:
        if type(returned) is ndarray and returned.dtype is dtype:
            action = returned.copy()
        elif type(returned) in _REAL:
            try:
                action = np.array(returned, dtype, ndmin=1)
            except (TypeError, ValueError):
                return other(returned)
        else:
            return other(returned)
        sound = action.shape == shape and isfinite(action.item() if lone else sum(action.tolist()))
        return action if sound else other(returned)

    return choice if choices else real if isinstance(space, Box) and len(shape) == 1 else other
