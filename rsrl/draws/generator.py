"""Generators that read an addressed tape, to stand in for those of an environment.

A copy of a generator must give the draws that the original is about to give, wherever they are
asked for. A tape cannot do that, since its values depend on who asks. So a generator that is
copied, or whose state is read, detaches: it is a real seeded stream for the rest of the episode.
"""

import copy
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import PCG64, BitGenerator, Generator

from rsrl.core.checks import Array
from rsrl.draws import methods
from rsrl.draws.cursor import Cursor
from rsrl.draws.distributions import Draw
from rsrl.draws.scripts import Call
from rsrl.draws.sites import Site, site_of
from rsrl.draws.streams import DETACHED, stream_rng

_UNUSED_BITS = PCG64(0)  # the base class needs some, and every method passes them by


class AddressedGenerator(Generator):
    """An environment's ``np_random``. Each call draws at the address of its caller."""

    def __init__(self, cursor: Cursor) -> None:
        super().__init__(_UNUSED_BITS)
        self._cursor = cursor
        self._real: Generator | None = None

    @property
    def taped(self) -> bool:
        """False while it stands for a seeded stream, in which every draw moves the later ones."""
        return not (self._cursor.script and self._cursor.script.recording)

    def attach(self) -> None:
        """Read the tape again, for a new episode."""
        self._real = None

    def fork(self, cursor: Cursor, memo: dict) -> "AddressedGenerator":
        """Its counterpart in a clone of the episode. This is no copy that detaches it."""
        fork = AddressedGenerator(cursor)
        fork._real = copy.deepcopy(self._real, memo)
        return fork

    @property
    def bit_generator(self) -> BitGenerator:
        return self._detached().bit_generator

    def __reduce__(self) -> Draw:
        return self._detached().__reduce__()

    def __repr__(self) -> str:
        return "Generator(tape)"

    __str__ = __repr__

    def _detached(self) -> Generator:
        if self._real is None:
            cursor = self._cursor
            cursor.tally.unsteered.add("np_random, once it is copied or its bit_generator is read")
            self._real = stream_rng(cursor.seed, (DETACHED, cursor.step))
        return self._real


class AddressedNoise:
    """A noise wrapper's generator, for one episode.

    Its first draw in a step is its fixed ``columns``. Under a wrapper that repeats steps it draws
    again, and those draws have addresses of their own.
    """

    def __init__(self, cursor: Cursor, source: str, columns: slice) -> None:
        self._cursor, self._source, self._columns = cursor, source, columns
        self._site = Site(source, f"the noise of {source} in repeated steps")
        self._taken: list[float] | None = None  # the last row whose columns it took
        self._real: Generator | None = None

    def standard_normal(self, size: int) -> Array:
        if self._real is not None:
            return self._real.standard_normal(size)
        row = self._cursor.row
        if row is self._taken:
            return self._cursor.normals(self._site, size)
        self._taken = row
        return np.array(row[self._columns])

    def fork(self, cursor: Cursor, memo: dict) -> "AddressedNoise":
        """Its counterpart in a clone of the episode."""
        fork = AddressedNoise(cursor, self._source, self._columns)
        fork._real = copy.deepcopy(self._real, memo)
        return fork

    def __reduce__(self) -> Draw:
        if self._real is None:
            cursor = self._cursor
            cursor.tally.unsteered.add(f"the noise of {self._source}, once it is copied")
            self._real = stream_rng(cursor.seed, (DETACHED, cursor.step, self._columns.start))
        return self._real.__reduce__()


def _method(name: str) -> Callable[..., Draw]:
    draw = methods.METHODS.get(name) or partial(methods.unmapped, name)
    caller = sys._getframe

    def method(self: AddressedGenerator, /, *args: Draw, **kwargs: Draw) -> Draw:
        if self._real is not None:
            return getattr(self._real, name)(*args, **kwargs)
        cursor, site = self._cursor, site_of(caller(1), name)
        if cursor.script is None:
            return draw(cursor, site, *args, **kwargs)
        call = Call(caller(1), site, cursor.step, name, args, kwargs)
        return cursor.script.draw(call, partial(draw, cursor, site))

    method.__name__ = name  # by which a bound method is pickled
    return method


for _name in dir(Generator):
    if not _name.startswith("_") and _name not in vars(AddressedGenerator):
        setattr(AddressedGenerator, _name, _method(_name))
