"""From a network's outputs to actions: one for each real value, and a score for each choice."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError


class Choice(NamedTuple):
    """One discrete value of an action."""

    column: int  # in the action's row
    scores: slice  # among the outputs
    start: int  # the value that the first score stands for


class Outputs:
    """The outputs that an action space needs, in the order of its parts.

    Attributes:
        low, high: each output's bounds; a score has none.
        real: the outputs that are real values, and ``columns``, their places in an action's row.
        choices: the action's discrete values.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.choices = space, list[Choice]()
        self.real: list[int] = []
        self.columns: list[int] = []
        highs, lows = list[Array](), list[Array]()
        for leaf in codec.leaves(space):
            output, column = sum(map(len, lows)), len(self.columns) + len(self.choices)
            if isinstance(leaf, Box) and leaf.low.dtype.kind == "f":
                self.real += range(output, output + leaf.low.size)
                self.columns += range(column, column + leaf.low.size)
                lows.append(leaf.low.ravel())
                highs.append(leaf.high.ravel())
                continue
            for i, (start, n) in enumerate(_ranges(leaf, space)):
                self.choices.append(Choice(column + i, slice(output, output := output + n), start))
                lows.append(np.full(n, -np.inf))
                highs.append(np.full(n, np.inf))
        self.low, self.high = np.concatenate(lows), np.concatenate(highs)
        self.width = len(self.columns) + len(self.choices)

    def actions(self, outputs: Array) -> Array:
        """The best-scored choices, and the nearest real values within the bounds."""
        if isinstance(self.space, Discrete):
            return self.space.start + outputs.argmax(axis=1)
        clipped = np.minimum(np.maximum(outputs, self.low), self.high)
        if not self.choices:
            return clipped.astype(self.low.dtype)
        rows = np.empty((len(outputs), self.width), float if self.real else int)
        rows[:, self.columns] = clipped[:, self.real]
        for choice in self.choices:
            rows[:, choice.column] = choice.start + outputs[:, choice.scores].argmax(axis=1)
        return rows


def _ranges(leaf: Space, whole: Space) -> list[tuple[int, int]]:
    """The first value of each choice in a space, and how many it has."""
    if isinstance(leaf, Discrete):
        return [(int(leaf.start), int(leaf.n))]
    if isinstance(leaf, MultiDiscrete):
        return list(zip(leaf.start.ravel().tolist(), leaf.nvec.ravel().tolist(), strict=True))
    if isinstance(leaf, MultiBinary):
        return [(0, 2)] * int(np.prod(leaf.shape))
    raise InputError(
        f"the action space {whole} is not supported; the agent needs a float Box, a Discrete, a "
        "MultiDiscrete, a MultiBinary, or a Tuple or a Dict of those"
    )


def checked_actions(space: Space, returned: object, n: int, scores: bool) -> Array:
    """What someone's policy returned for ``n`` observations, as an action each.

    With ``scores``, it may have given a score for each choice. An action of a space that is no
    array (a Dict, a Tuple, text) stays the object that it is.

    Raises:
        InputError: if that is no action of the space.
    """
    if not isinstance(space, codec.NUMERIC):
        if n != 1:
            raise InputError(f"its actions of {space} cannot be split among episodes")
        return np.fromiter([_composite(space, returned)], object, 1)
    try:
        values = np.asarray(returned.detach() if hasattr(returned, "detach") else returned)
        rows = values.reshape(n, -1)
        sound = bool(np.isfinite(rows).all()) and (n == 1 or len(values) == n)
    except (TypeError, ValueError):
        rows, sound = np.zeros((n, 0)), False
    if isinstance(space, Box):
        if sound and rows.shape[1] == space.low.size:
            return rows.astype(space.dtype)
        hint = ""
        if rows.shape[1] == 2 * space.low.size:
            hint = ". If those are a mean and a deviation, pass a function that picks the action"
        raise InputError(
            f"the policy returned {returned!r}; "
            f"it must return finite numbers of shape {space.shape}{hint}"
        )
    start, count = np.array(_ranges(space, space)).T
    if scores and rows.shape[1] == count.sum() > len(count) and (n == 1 or len(values) == n):
        # Minus infinity rules a choice out, so only each best score need be finite.
        best = np.maximum.reduceat(rows, np.cumsum(count) - count, axis=1)
        if np.isfinite(best).all():
            return Outputs(space).actions(rows)
    if sound and rows.shape[1] == len(count):
        whole = rows.astype(int)
        if ((whole == rows) & (whole >= start) & (whole < start + count)).all():
            return whole[:, 0] if isinstance(space, Discrete) else whole
    raise InputError(f"the policy returned {returned!r}; it must return an action of {space}")


def _composite(space: Space, action: object) -> object:
    if not codec.is_numeric(space):
        return action
    try:
        row = codec.action_row(space, action)
        sizes = [np.prod(leaf.shape or (), dtype=int) for leaf in codec.leaves(space)]
        sound = len(row) == sum(sizes) and np.isfinite(row).all()
    except (TypeError, ValueError, LookupError):
        sound = False
    if not sound:
        raise InputError(f"the policy returned {action!r}; it must return an action of {space}")
    return action
