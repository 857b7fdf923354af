"""How to turn each disturbance on and off, so that a pair of episodes can show its effect."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import gymnasium as gym


class Switch(NamedTuple):
    """One disturbance of a wrapper.

    Attributes:
        name: for a reader.
        off: values of the wrapper's attributes that take it away.
        on: values that make sure that it happens, if it is rare.
    """

    name: str
    off: Mapping[str, object]
    on: Mapping[str, object] = {}


class Disturbance(gym.Wrapper):
    """One of rsrl's wrappers.

    Attributes:
        revision: how it acts. A replay sets it to its record's, and 0 is the first releases'.
    """

    revision = 1

    def switches(self) -> list[Switch]:
        """Its disturbances, except those that the user has set to zero."""
        raise NotImplementedError


@contextmanager
def switched(wrapper: gym.Env, values: Mapping[str, object]) -> Iterator[None]:
    """Give a wrapper's attributes other values for a while."""
    own = vars(wrapper)
    before = {name: own[name] for name in values if name in own}
    own.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            del own[name]
        own.update(before)
