"""Scripts: an episode's calls of ``np_random``, kept so that one source can be drawn anew.

A Monte Carlo episode draws from one seeded stream, in which changing a draw would move all later
ones. So its script keeps the stream's state before each call, under that call's address.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from rsrl.core.checks import Info
from rsrl.draws.distributions import Draw
from rsrl.draws.sites import Site

CANDIDATES = 15  # fresh values, which tell on which side of its median a value lies


class Call(NamedTuple):
    """One call of a generator's method, from this frame and in this step."""

    frame: FrameType
    site: Site
    step: int
    method: str
    args: tuple
    kwargs: Info

    def on(self, generator: Generator) -> Draw:
        return getattr(generator, self.method)(*self.args, **self.kwargs)


class Stream(NamedTuple):
    """What ``reset(seed=seed)`` drew: the generator's state by source, step and occurrence."""

    seed: int
    states: dict[tuple[str, int, int], Info]


class Witness(Protocol):
    """Watches the draws of an episode."""

    def begin(self) -> None:
        """The episode starts, perhaps for a second time."""

    def see(self, call: Call, value: Draw) -> None:
        """This call has given this value."""


@dataclass
class Script:
    """Says where each call of one episode gets its value.

    Attributes:
        stream: gives the values in place of the tape.
        recording: whether this episode fills the stream's states, as the seeded one ran.
        redrawn, until: this source, and every source after that step, draws from ``fresh_seed``.
        witness: is shown each call with its value.
    """

    stream: Stream | None = None
    recording: bool = False
    redrawn: str = ""
    until: float = math.inf
    fresh_seed: int = 0
    witness: Witness | None = None

    def begin(self) -> None:
        self._fresh = np.random.default_rng(self.fresh_seed)
        self._seeded = np.random.default_rng(self.stream.seed if self.stream else 0)
        self._calls = Counter[tuple[str, int]]()
        if self.witness:
            self.witness.begin()

    def draw(self, call: Call, from_tape: Callable[..., Draw]) -> Draw:
        place = call.site.name, call.step
        occurrence, self._calls[place] = self._calls[place], self._calls[place] + 1
        if call.step > self.until:
            return call.on(self._fresh)
        if call.site.name == self.redrawn:
            if call.step or occurrence:
                return call.on(self._fresh)
            return self._unlike(self._original(call, occurrence, from_tape), call)
        value = self._original(call, occurrence, from_tape)
        if self.witness:
            self.witness.see(call, value)
        return value

    @property
    def sites(self) -> set[str]:
        """The names of those that have drawn so far."""
        return {site for site, _ in self._calls}

    def _original(self, call: Call, occurrence: int, from_tape: Callable[..., Draw]) -> Draw:
        if not self.stream:
            return from_tape(*call.args, **call.kwargs)
        address, bits = (call.site.name, call.step, occurrence), self._seeded.bit_generator
        if self.recording:
            self.stream.states[address] = dict(bits.state)
        elif state := self.stream.states.get(address):
            bits.state = state
        else:  # the original episode never made this call
            return call.on(self._fresh)
        return call.on(self._seeded)

    def _unlike(self, original: Draw, call: Call) -> Draw:
        """A fresh value from the other side of the median, or a coin would often fall as before."""
        if not np.isscalar(original):
            return call.on(self._fresh)
        values = [call.on(self._fresh) for _ in range(CANDIDATES)]
        others = [x for x in values if x != original]
        if all(isinstance(x, int | float | np.integer | np.floating) for x in (original, *values)):
            middle = np.median(values)
            others = [x for x in others if (x - middle) * (original - middle) <= 0]
        return (others or values)[0]
