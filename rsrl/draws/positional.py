"""A NumPy generator that reads a positional tape, to stand in for an environment's ``np_random``.

Each draw maps the tape's next standard normal through the inverse CDF. So its distribution is
unchanged, and a sampler that steers normals steers them all. A method that has no such map, as
``shuffle`` has none, stays seeded and unsteered.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator, Philox
from scipy import special

from rsrl.core.checks import Array
from rsrl.draws.distributions import BELOW_ONE, LAWS, Draw
from rsrl.draws.tape import Reader

FINEST = 2**32  # integers from a wider range are seeds, and a normal has too few bits for them
# Records hold these to the last bit, so the beta keeps a form that loses its far upper tail.
_LAWS = LAWS | {"beta": lambda z, a, b, size=None: special.betaincinv(a, b, special.ndtr(z))}


class TapeGenerator(Generator):
    """Serves whichever episode was last cued.

    Attributes:
        row: that episode's normals for this step, as far as they have been computed.
        position: how many of them are taken.
    """

    taped = True

    def __init__(self) -> None:
        self._bits = Philox(0)
        super().__init__(self._bits)
        self._blank, self._stale = self._bits.state, False
        self.row: list[float] = []
        self.position = self._episode = self._lead = 0

    def __deepcopy__(self, memo: dict) -> "TapeGenerator":
        return self  # it holds nothing of an episode from one step to the next

    def cue(self, reader: Reader, episode: int, row: list[float], first: int, lead: int) -> None:
        """Read ``row`` from ``first`` on. Its first ``lead`` values are not the tape's columns."""
        self._reader, self._episode, self.row = reader, episode, row
        self.position, self._lead, self._stale = first, lead, True

    def standard_normal(self, size: Draw = None, *args: Draw, **kwargs: Draw) -> Draw:
        if size is None and not args and not kwargs:
            return self._next()
        return self._mapped("standard_normal", size, *args, **kwargs)

    def normal(self, loc: Draw = 0.0, scale: Draw = 1.0, size: Draw = None) -> Draw:
        if size is None and _numbers(loc, scale) and scale >= 0:
            return loc + scale * self._next()
        return self._mapped("normal", loc, scale, size)

    def random(self, size: Draw = None, *args: Draw, **kwargs: Draw) -> Draw:
        if size in (None, ()) and not args and not kwargs:
            u = min(0.5 * math.erfc(-self._next() * math.sqrt(0.5)), BELOW_ONE)
            return u if size is None else np.array(u)
        return self._mapped("random", size, *args, **kwargs)

    def uniform(self, low: Draw = 0.0, high: Draw = 1.0, size: Draw = None) -> Draw:
        if size is None and _numbers(low, high) and low <= high:
            return low + (high - low) * self.random()
        return self._mapped("uniform", low, high, size)

    def integers(self, low: Draw, high: Draw = None, *args: Draw, **kwargs: Draw) -> Draw:
        low, high = (0, low) if high is None else (low, high)
        if np.any(np.subtract(high, low, dtype=float) > FINEST):
            self._reseed()
            return super().integers(low, high, *args, **kwargs)
        return self._mapped("integers", low, high, *args, **kwargs)

    def choice(
        self, a: Draw, size: Draw = None, replace: bool = True, *args: Draw, **kwargs: Draw
    ) -> Draw:
        if not replace:  # with replacement, NumPy calls `random` or `integers`
            self._reseed()
        return super().choice(a, size, replace, *args, **kwargs)

    def spawn(self, n_children: int) -> list[Generator]:
        return [np.random.default_rng(x) for x in self.integers(2**63, size=n_children)]

    @property
    def bit_generator(self) -> Philox:
        self._reseed()
        return self._bits

    def _next(self) -> float:
        self.position += 1
        if self.position > len(self.row):
            self._extend()
        return self.row[self.position - 1]

    def _extend(self) -> None:
        columns = range(len(self.row) - self._lead, 2 * self.position - self._lead)
        self.row += self._reader.read_one(self._episode, columns).tolist()

    def _mapped(self, name: str, *args: Draw, **kwargs: Draw) -> Draw:
        """NumPy's own method checks the arguments and gives the result its shape and type."""
        result = getattr(Generator, name)(self, *args, **kwargs)
        first = self.position
        self.position += np.size(result)
        if self.position > len(self.row):
            self._extend()
        z = np.array(self.row[first : self.position]).reshape(np.shape(result))
        values = _LAWS[name](z, *map(_array, args), **{k: _array(v) for k, v in kwargs.items()})
        if not isinstance(result, np.ndarray):
            return type(result)(values)
        result[...] = values
        return result

    def _reseed(self) -> None:
        """Make what is not mapped a function of the seed and the step."""
        if self._stale:
            key = self._reader.seeds[self._episode], self._reader.step
            self._blank["state"]["key"] = np.array(key, np.uint64)
            self._bits.state, self._stale = self._blank, False


class PositionalNoise:
    """Stands in for a noise wrapper's generator. Its first draw in a step is its own columns."""

    def __init__(self, generator: TapeGenerator, columns: slice, repeats: bool) -> None:
        self._generator, self._columns, self._repeats = generator, columns, repeats
        self._taken: list[float] | None = None  # the last row whose columns it took

    def standard_normal(self, size: int) -> Array:
        row = self._generator.row
        if row is self._taken and not self._repeats:
            return self._generator.standard_normal(size)
        self._taken = row
        return np.array(row[self._columns])


def _numbers(first: object, second: object) -> bool:
    return isinstance(first, float | int) and isinstance(second, float | int)


def _array(value: object) -> object:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _method(name: str) -> Callable[..., Draw]:
    def method(self: TapeGenerator, /, *args: Draw, **kwargs: Draw) -> Draw:
        if name in _LAWS:
            return self._mapped(name, *args, **kwargs)
        self._reseed()  # `multivariate_normal` is steered all the same: it calls `standard_normal`
        return getattr(Generator, name)(self, *args, **kwargs)

    return method


for _name in dir(Generator):
    if not _name.startswith("_") and _name not in vars(TapeGenerator):
        setattr(TapeGenerator, _name, _method(_name))
