"""Sources of randomness, and the table that gives each of their draws a column of the tape.

A source is one place that draws: a call in the user's code, or a noise wrapper. A draw's address
is its step, its source, and how many values that source has already drawn in that step. So a draw
keeps its address however many others come before it (Wingate, Stuhlmüller and Goodman, 2011).
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array

# The most columns that a sampler steers. Further draws are on the tape, but are left as they are.
MOST_RESET_COLUMNS = 2048
MOST_STEP_COLUMNS = 256
TOO_MANY = "more draws than can be steered"
IN_ORDER = ""  # the source of reset columns that go to whatever draws next


class Address(NamedTuple):
    """A draw within a step, or within the reset.

    Attributes:
        source: a name that holds no path and no line number, so that records outlast both.
        occurrence: how many values the source has drawn before this one.
    """

    source: str
    occurrence: int


@dataclass(frozen=True)
class Census:
    """What some episodes drew.

    Attributes:
        reset: for each source, in the order of first use, the most values that a reset took.
        step: the most values that a step took.
        labels: each source in words for a reader, with its file and line.
        unsteered: in words, the randomness that no sampler can move or explore.
        regular: whether every reset drew the leading columns of its tape's table, in order.
    """

    reset: Mapping[str, int] = field(default_factory=dict)
    step: Mapping[str, int] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    unsteered: frozenset[str] = frozenset()
    regular: bool = True

    def merged(self, later: "Census") -> "Census":
        if later is self:
            return self
        return Census(
            _greater(self.reset, later.reset),
            _greater(self.step, later.step),
            {**later.labels, **self.labels},
            self.unsteered | later.unsteered,
            self.regular and later.regular,
        )


@dataclass(frozen=True)
class Sources:
    """The columns of a tape. The table only ever grows, so a column keeps its meaning.

    A draw's value depends on its address and never on its column. A draw that has no column yet
    is therefore the same once it has one.

    Attributes:
        declared: the size of the scenario that the environment declares. It comes first in a
            tape's scenario, and the draws at the addresses ``reset`` follow.
        fixed: the first columns of a step, which belong to the noise wrappers or to a batched
            back end. The draws at the addresses ``step`` follow.
        census: all that episodes have been seen to draw.
    """

    declared: int = 0
    fixed: int = 0
    reset: tuple[Address, ...] = ()
    step: tuple[Address, ...] = ()
    census: Census = field(default=Census(), compare=False)

    @property
    def dim(self) -> int:
        """The size of a scenario."""
        return self.declared + len(self.reset)

    @property
    def width(self) -> int:
        """The columns of a step that a sampler may steer."""
        return min(self.fixed + len(self.step), MOST_STEP_COLUMNS)

    @property
    def unsteered(self) -> tuple[str, ...]:
        """In words, the randomness that only Monte Carlo episodes say anything about."""
        reset, step = (sum(counts.values()) for counts in (self.census.reset, self.census.step))
        crowded = reset > MOST_RESET_COLUMNS or self.fixed + step > MOST_STEP_COLUMNS
        return tuple(sorted(self.census.unsteered | ({TOO_MANY} if crowded else set())))

    @cached_property
    def reset_keys(self) -> Array:
        """What the tape hashes for each of the reset's columns."""
        return np.array([key_of(*address) for address in self.reset], np.uint64)

    @cached_property
    def step_keys(self) -> Array:
        """What the tape hashes for each of a step's columns."""
        keys = [*range(self.fixed), *(key_of(*address) for address in self.step)]
        return np.array(keys, np.uint64)

    def including(self, census: Census) -> Self:
        """With a column for each of these draws, as far as there is room."""
        # The order of a step's first draws depends on how episodes were batched, so it is sorted.
        step = _extended(self.step, sorted(census.step.items()), MOST_STEP_COLUMNS - self.fixed)
        reset = _extended(self.reset, census.reset.items(), MOST_RESET_COLUMNS)
        return replace(self, reset=reset, step=step, census=self.census.merged(census))

    def groups(self) -> Array:
        """For the scenario's columns and then a step's, a number that a source's columns share."""
        names = [
            *(f"declared {i}" for i in range(self.declared)),
            *(f"reset {address.source}" for address in self.reset),
            *(f"fixed {i}" for i in range(self.fixed)),
            *(f"step {address.source}" for address in self.step),
        ]
        return np.unique(names[: self.dim + self.width], return_inverse=True)[1]


def key_of(source: str, occurrence: int) -> int:
    """The 64 bits that stand for an address in the tape's hash. Records depend on them."""
    return (_source_key(source) + occurrence) % 2**64


@lru_cache(maxsize=4096)
def _source_key(source: str) -> int:
    return int.from_bytes(hashlib.sha256(source.encode()).digest()[:8], "big")


def _greater(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    return {name: max(first.get(name, 0), second.get(name, 0)) for name in {**first, **second}}


def _extended(
    known: tuple[Address, ...], counts: Iterable[tuple[str, int]], most: int
) -> tuple[Address, ...]:
    """Where there is too little room, the sources that draw least have theirs first."""
    taken, room = set(known), max(most - len(known), 0)
    wanted = (Address(name, i) for name, count in counts for i in range(min(count, most)))
    new = [address for address in wanted if address not in taken]
    if len(new) > room:
        new = sorted(new, key=lambda address: address.occurrence)[:room]
    return (*known, *new)
