"""A NumPy generator that reads a tape, to stand in for an environment's ``np_random``.

Each draw maps the tape's next standard normal through its law's inverse CDF. So the law is
unchanged, and a sampler that steers normals steers them all. A method that has no map, such as
``shuffle``, stays seeded and unsteered.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator, Philox
from scipy import special
from scipy.special import log_ndtr, ndtr

from rsrl.core.checks import Array
from rsrl.draws.choices import pick
from rsrl.draws.tape import Reader

BELOW_ONE = 1 - 2.0**-53
FINEST = 2**32  # integers from a wider range are seeds, and a normal has too few bits for them
TABLED = 256  # counts up to which a law is looked up, which is quicker than bisecting
Draw = Any  # a number or an array, as NumPy's own method gives for the same arguments


class TapeGenerator(Generator):
    """Serves whichever episode was last cued.

    Attributes:
        row: that episode's normals for this step, as far as they have been computed.
        position: how many of them are taken.
    """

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


def _numbers(first: object, second: object) -> bool:
    return isinstance(first, float | int) and isinstance(second, float | int)


def _array(value: object) -> object:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _uniform(z: Array, dtype: Draw = float) -> Array:
    return np.minimum(ndtr(z), 1 - np.finfo(dtype).epsneg)


def _exponential(z: Array) -> Array:
    return -log_ndtr(-z)


def _gamma(z: Array, shape: Array) -> Array:
    return np.where(
        z < 0, special.gammaincinv(shape, ndtr(z)), special.gammainccinv(shape, ndtr(-z))
    )


def _integers(z: Array, low: Array, high: Array, endpoint: bool) -> Array:
    low = np.asarray(low, np.int64)
    return low + pick(z, np.asarray(high, np.int64) - low + endpoint)


def _triangular(z: Array, left: Array, mode: Array, right: Array) -> Array:
    below, above = ndtr(z) * (right - left), ndtr(-z) * (right - left)
    rising, falling = left + np.sqrt(below * (mode - left)), right - np.sqrt(above * (right - mode))
    return np.where(below < mode - left, rising, falling)


def _count(z: Array, above: Callable[..., Array], *parameters: Array) -> Array:
    """The least whole ``k`` at which ``above(k, *parameters)``, the chance of more, is small."""
    chance = ndtr(-z)
    if _numbers(parameters[0], parameters[-1]) and parameters[0] <= TABLED / 4:
        return np.asarray(np.searchsorted(_table(above, *map(float, parameters)), -chance))
    low, high = np.full(z.shape, -1), np.zeros(z.shape, int) + np.asarray(parameters[0], int)
    while (short := above(high, *parameters) > chance).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while (high - low > 1).any():
        middle = (low + high + 1) // 2
        short = above(middle, *parameters) > chance
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


@lru_cache(maxsize=64)
def _table(above: Callable[..., Array], *parameters: float) -> Array:
    return -above(np.arange(TABLED), *parameters)


def _binomial_above(k: Array, n: Array, p: Array) -> Array:
    return special.bdtrc(np.minimum(k, n), np.asarray(n, int), p)


# Each takes the normals, and then the arguments of NumPy's method of that name.
_LAWS: dict[str, Callable[..., Array]] = {
    "standard_normal": lambda z, *_, **__: z,
    "normal": lambda z, loc, scale, size: loc + scale * z,
    "random": lambda z, size, dtype=float, out=None: _uniform(z, dtype),
    "uniform": lambda z, low, high, size: low + (high - low) * _uniform(z),
    "integers": lambda z, low, high, size=None, dtype=None, endpoint=False: _integers(
        z, low, high, endpoint
    ),
    "lognormal": lambda z, mean=0.0, sigma=1.0, size=None: np.exp(mean + sigma * z),
    "standard_exponential": lambda z, *_, **__: _exponential(z),
    "exponential": lambda z, scale=1.0, size=None: scale * _exponential(z),
    "laplace": lambda z, loc=0.0, scale=1.0, size=None: (
        loc + scale * np.sign(z) * (_exponential(abs(z)) - math.log(2))
    ),
    "logistic": lambda z, loc=0.0, scale=1.0, size=None: loc + scale * (log_ndtr(z) - log_ndtr(-z)),
    "gumbel": lambda z, loc=0.0, scale=1.0, size=None: loc - scale * np.log(_exponential(-z)),
    "rayleigh": lambda z, scale=1.0, size=None: scale * np.sqrt(2 * _exponential(z)),
    "weibull": lambda z, a, size=None: _exponential(z) ** (1 / a),
    "pareto": lambda z, a, size=None: np.expm1(_exponential(z) / a),
    "standard_cauchy": lambda z, size=None: np.sign(z) / np.tan(np.pi * ndtr(-abs(z))),
    "standard_t": lambda z, df, size=None: -np.sign(z) * special.stdtrit(df, ndtr(-abs(z))),
    "standard_gamma": lambda z, shape, *_, **__: _gamma(z, shape),
    "gamma": lambda z, shape, scale=1.0, size=None: scale * _gamma(z, shape),
    "chisquare": lambda z, df, size=None: 2 * _gamma(z, df / 2),
    "beta": lambda z, a, b, size=None: special.betaincinv(a, b, ndtr(z)),
    "triangular": lambda z, left, mode, right, size=None: _triangular(z, left, mode, right),
    "geometric": lambda z, p, size=None: np.maximum(np.ceil(log_ndtr(-z) / special.log1p(-p)), 1),
    "poisson": lambda z, lam=1.0, size=None: _count(z, special.pdtrc, lam),
    "binomial": lambda z, n, p, size=None: _count(z, _binomial_above, n, p),
}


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
