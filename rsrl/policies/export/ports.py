"""The graph's inputs and outputs, for observations and actions of any numeric space."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Space, Tuple

from rsrl.backends import codec
from rsrl.policies.export.builder import FLOAT, INT, Builder, Value, concatenate

OBSERVATION, ACTION, BASE_ACTION, MASKS = "observation", "action", "base_action", "action_masks"


def named_parts(space: Space, name: str) -> Iterator[tuple[str, Space]]:
    """Each array of a space, in the order of a row, with its key or its place after the name."""
    if isinstance(space, Dict | Tuple):
        for key, part in space.items() if isinstance(space, Dict) else enumerate(space):
            yield from named_parts(part, f"{name}_{key}")
    else:
        yield name, space


def observation_inputs(graph: Builder, space: Space) -> list[Value]:
    return [graph.input(name, leaf.shape or ()) for name, leaf in named_parts(space, OBSERVATION)]


def as_given(space: Space, inputs: list[Value]) -> Any:
    """The inputs in the form of the space, as a base gets its observation."""
    return codec.assemble(space, iter(inputs))


def as_row(space: Space, inputs: list[Value]) -> Value:
    """The inputs as rsrl's own policies get them: flat, and with each choice one-hot."""
    parts = []
    for leaf, value in zip(codec.leaves(space), inputs, strict=True):
        if isinstance(leaf, Discrete):
            parts.append(value.one_hot(leaf.start + np.arange(leaf.n)))
        elif isinstance(leaf, MultiDiscrete):
            ranges = enumerate(zip(leaf.start.ravel(), leaf.nvec.ravel(), strict=True))
            parts += [
                value.flat().take(i).one_hot(start + np.arange(n)) for i, (start, n) in ranges
            ]
        else:
            parts.append(value.flat())
    return concatenate(parts)


def base_action_input(graph: Builder, space: Space) -> Value:
    """A base's action as a row, from inputs that are like the graph's own outputs."""
    parts = named_parts(space, BASE_ACTION)
    return concatenate([graph.input(name, x.shape or (), _kind(x)).flat() for name, x in parts])


def action_outputs(graph: Builder, space: Space, row: Value) -> None:
    end = 0
    for name, leaf in named_parts(space, ACTION):
        shape = leaf.shape or ()
        part = row.take(range(end, end := end + math.prod(shape)))
        graph.output(name, part.reshape(*shape), _kind(leaf))


def _kind(leaf: Space) -> int:
    return FLOAT if isinstance(leaf, Box) else INT
