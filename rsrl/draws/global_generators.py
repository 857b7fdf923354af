"""Keeps episodes repeatable when an environment draws from ``np.random``, ``random`` or torch.

Comparing the global generators' states around a block of episodes shows whether it does. If so,
its episodes are isolated: each has states of its own, which start from its seed, and which are
put in place whenever it takes a step. The user's states are always left as they were found.
"""

import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rsrl.draws.sources import Census

GLOBAL_DRAWS = "the global generators of NumPy, Python or torch"
SEED_RANGE = 2**32  # of the seeds that any library's generator takes
States = tuple[Any, Any, Any]  # NumPy's, Python's, and torch's or None


class GlobalGenerators:
    """The global generators, as one back end's episodes use them.

    Attributes:
        used: whether any block has drawn from them, and ``drew``, whether the last one did.
        isolating: whether that block's episodes each have states of their own.
    """

    def __init__(self) -> None:
        self.used = self.drew = self.isolating = False
        self.current: GlobalStream | None = None

    @contextmanager
    def block(self, isolate: bool = False) -> Iterator[None]:
        """Watch a block of episodes. They are isolated if asked, or if earlier ones drew."""
        self.isolating, self.drew, found = isolate or self.used, False, _states()
        try:
            yield
        finally:
            if self.isolating:
                self.switch(None)
            else:
                self.drew = _moved(found)
            if self.isolating or self.drew:
                _put(found)
            self.used = self.used or self.drew

    def begin(self, seed: int) -> "GlobalStream":
        """Seed them for an episode that is about to be reset."""
        self.switch(None)
        np.random.seed(seed % SEED_RANGE)  # noqa: NPY002
        random.seed(seed % SEED_RANGE)
        if torch := sys.modules.get("torch"):  # from the same seed it would repeat NumPy's bits
            torch.default_generator.manual_seed(~seed % SEED_RANGE)
        self.current = GlobalStream(self, _states())
        return self.current

    def switch(self, stream: "GlobalStream | None") -> None:
        """Save the states of the episode whose turn ends, and put another's in place."""
        if stream is self.current:
            return
        if self.current:
            self.drew = self.drew or _moved(self.current.states)
            self.current.states = _states()
        if stream:
            _put(stream.states)
        self.current = stream

    def reported(self, census: Census) -> Census:
        """The last block's census, with its draws from the global generators."""
        return replace(census, unsteered=census.unsteered | {GLOBAL_DRAWS}) if self.drew else census


class GlobalStream:
    """One isolated episode's states of the global generators."""

    def __init__(self, generators: GlobalGenerators, states: States) -> None:
        self._generators, self.states = generators, states

    def call(self, function: Callable[[Any], Any], argument: object) -> Any:
        """Call a function with these states in place."""
        self._generators.switch(self)
        return function(argument)

    def fork(self) -> "GlobalStream":
        """The same states, for a clone of the episode."""
        self._generators.switch(None)
        return GlobalStream(self._generators, self.states)


@contextmanager
def left_as_found() -> Iterator[None]:
    """Undo any draws from the global generators, for work that is no part of an episode."""
    found = _states()
    try:
        yield
    finally:
        _put(found)


def _states() -> States:
    torch = sys.modules.get("torch")
    own = torch and torch.default_generator.get_state().numpy()
    return np.random.get_state(legacy=False), random.getstate(), own  # noqa: NPY002


def _put(states: States) -> None:
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])
    if states[2] is not None:
        torch = sys.modules["torch"]
        torch.default_generator.set_state(torch.from_numpy(states[2]))


def _moved(before: States) -> bool:
    now = _states()
    if before[2] is not None and not np.array_equal(now[2], before[2]):
        return True
    return now[1] != before[1] or pickle.dumps(now[0]) != pickle.dumps(before[0])
