"""Observations and actions of any space as flat rows of numbers, and back.

An observation's row is Gymnasium's ``flatten``, with choices one-hot. A part that has no such form
(text, a graph, a sequence, a space of the user's own) takes one column, which holds a hash of its
value; the value is kept under that hash for the policy to fetch. An action's row holds its values.
"""

import hashlib
import math
import pickle
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Space, Tuple

from rsrl.core.checks import Array

NUMERIC = (Box, Discrete, MultiBinary, MultiDiscrete)
KEPT = 2**15  # values; each is needed for one step, and no batch has this many
HASH_BYTES = 6  # a double holds these exactly, and a clash among KEPT values has odds of 1e-10

_values: OrderedDict[float, bytes] = OrderedDict()


def leaves(space: Space) -> Iterator[Space]:
    """The parts of a space that are neither a Dict nor a Tuple, in the order of a row."""
    if isinstance(space, Dict | Tuple):
        for _, part in _parts(space):
            yield from leaves(part)
    else:
        yield space


def is_numeric(space: Space) -> bool:
    """Whether every part of it is an array of numbers or of choices."""
    return all(isinstance(leaf, NUMERIC) for leaf in leaves(space))


def width(space: Space) -> int:
    """The length of an observation's row."""
    return sum(gym.spaces.flatdim(x) if isinstance(x, NUMERIC) else 1 for x in leaves(space))


def observation_row(space: Space, observation: Any) -> Array:
    if isinstance(space, Box):
        return np.array(observation).ravel()
    if isinstance(space, NUMERIC):
        return np.array(gym.spaces.flatten(space, observation))
    return np.concatenate(
        [
            gym.spaces.flatten(leaf, value) if isinstance(leaf, NUMERIC) else [_keep(value)]
            for leaf, value in zip(leaves(space), leaf_values(space, observation), strict=True)
        ]
    )


def observations(space: Space, rows: Array) -> Any:
    """Rows as a vector environment would give them: each part stacked along a first axis."""
    if isinstance(space, Box):
        return rows.astype(space.dtype).reshape(len(rows), *space.shape)
    columns = np.split(rows, np.cumsum([width(leaf) for leaf in leaves(space)])[:-1], axis=1)
    return assemble(space, map(_leaf_observations, leaves(space), columns))


def action_row(space: Space, action: object) -> Array:
    return np.concatenate([np.ravel(value) for value in leaf_values(space, action)])


def actions(space: Space, rows: Array) -> Any:
    """A row, or several, in the form of the space. What is no array is in that form already."""
    if isinstance(space, Box):
        return rows.reshape(rows.shape[:-1] + space.shape)
    if not isinstance(rows, np.ndarray) or isinstance(space, Discrete) or not is_numeric(space):
        return rows
    parts, end = [], 0
    for leaf in leaves(space):
        shape = leaf.shape or ()
        values = rows[..., end : (end := end + math.prod(shape))]
        parts.append(values.reshape(rows.shape[:-1] + shape).astype(leaf.dtype)[()])
    return assemble(space, iter(parts))


def each_action(space: Space, rows: Array) -> Iterable:
    """Each row in the form of the space."""
    if isinstance(space, Box | Discrete):
        return actions(space, rows)
    return (actions(space, row) for row in rows)


def stacked(values: Sequence) -> Array:
    """Actions as one array: of numbers where they have one shape, or else of objects."""
    try:
        return np.array(values)
    except ValueError:
        return np.fromiter(values, object, len(values))


def _parts(space: Dict | Tuple) -> list[tuple[str | int, Space]]:
    return list(space.spaces.items() if isinstance(space, Dict) else enumerate(space.spaces))


def leaf_values(space: Space, value: Any) -> list:
    """The parts of a value that go with the ``leaves`` of its space."""
    if isinstance(space, Dict | Tuple):
        return [x for key, part in _parts(space) for x in leaf_values(part, value[key])]
    return [value]


def assemble(space: Space, values: Iterator[object]) -> object:
    """The inverse of ``leaf_values``."""
    if isinstance(space, Dict | Tuple):
        parts = {key: assemble(part, values) for key, part in _parts(space)}
        return parts if isinstance(space, Dict) else tuple(parts.values())
    return next(values)


def _leaf_observations(space: Space, rows: Array) -> Array:
    if isinstance(space, Box | MultiBinary):
        return rows.astype(space.dtype).reshape(len(rows), *space.shape)
    if isinstance(space, Discrete):
        return space.start + rows.argmax(axis=1)
    if isinstance(space, MultiDiscrete):
        chosen = [x.argmax(axis=1) for x in np.split(rows, space.nvec.cumsum()[:-1], axis=1)]
        return (space.start + np.stack(chosen, 1).reshape(-1, *space.shape)).astype(space.dtype)
    return np.fromiter((pickle.loads(_values[key]) for key in rows[:, 0]), object, len(rows))


def _keep(value: object) -> float:
    """The value's hash, in [0, 1). A pickle of it is kept, as the environment may change it."""
    content = pickle.dumps(value)
    key = int.from_bytes(hashlib.blake2b(content, digest_size=HASH_BYTES).digest())
    _values[fraction := key / 256**HASH_BYTES] = content
    _values.move_to_end(fraction)
    if len(_values) > KEPT:
        _values.popitem(last=False)
    return fraction
