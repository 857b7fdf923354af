"""Inverse CDFs that turn a standard normal into a draw from one of NumPy's distributions.

The distribution is unchanged, and a sampler that steers normals steers them all.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

from rsrl.core.checks import Array
from rsrl.draws.choices import pick

BELOW_ONE = 1 - 2.0**-53
TABLED = 256  # counts up to which a distribution is looked up, which is quicker than bisecting
MOST_COUNTED = 2**63 - 1024  # the largest float that an int64 holds
Draw = Any  # a number or an array, as NumPy's own method gives for the same arguments
Tails = Callable[..., tuple[Array, Array]]  # for a count k, the chances of at most k and of more


def _uniform(z: Array, dtype: Draw = float) -> Array:
    return np.minimum(ndtr(z), 1 - np.finfo(dtype).epsneg)


def _exponential(z: Array) -> Array:
    return -log_ndtr(-z)


def _gamma(z: Array, shape: Array) -> Array:
    tail = ndtr(-abs(z))
    values = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    return np.where(shape == 0, 0.0, values)


def _integers(z: Array, low: Array, high: Array, endpoint: bool) -> Array:
    low = np.asarray(low, np.int64)
    return low + pick(z, np.asarray(high, np.int64) - low + endpoint)


def _triangular(z: Array, left: Array, mode: Array, right: Array) -> Array:
    below, above = ndtr(z) * (right - left), ndtr(-z) * (right - left)
    rising, falling = left + np.sqrt(below * (mode - left)), right - np.sqrt(above * (right - mode))
    return np.where(below < mode - left, rising, falling)


def _beta(z: Array, a: Array, b: Array) -> Array:
    tail = ndtr(-abs(z))
    return np.where(z < 0, special.betaincinv(a, b, tail), special.betainccinv(a, b, tail))


def _weibull(z: Array, a: Array) -> Array:
    if np.all(a):
        return _exponential(z) ** (1 / a)
    return np.where(a == 0, 0.0, _weibull(z, np.where(a == 0, 1.0, a)))


def _geometric(z: Array, p: Array) -> Array:
    return np.clip(np.ceil(log_ndtr(-z) / special.log1p(-p)), 1, MOST_COUNTED)


def _count(z: Array, tails: Tails, *parameters: Array) -> Array:
    """The quantile of a distribution on 0, 1, 2 and so on, each side from its own tail.

    The product of the parameters is its mean.
    """
    chance, mean = ndtr(-abs(z)), math.prod(parameters)
    if all(isinstance(x, float | int) for x in parameters) and mean <= TABLED / 4:
        below, above = _table(tails, *map(float, parameters))
        return np.where(z < 0, below.searchsorted(chance), (-above).searchsorted(-chance))

    def too_low(k: Array) -> Array:
        below, above = tails(k, *parameters)
        return np.where(z < 0, below < chance, above > chance)

    low, high = np.full(z.shape, -1), np.zeros(z.shape, int) + np.asarray(mean, int)
    while (short := too_low(high) & (high < MOST_COUNTED)).any():
        further = high + np.minimum(high + 1, MOST_COUNTED - high)
        low, high = np.where(short, high, low), np.where(short, further, high)
    while (high - 1 > low).any():
        middle = high - (high - low) // 2
        short = too_low(middle) & (middle < high)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


@lru_cache(maxsize=64)
def _table(tails: Tails, *parameters: float) -> tuple[Array, Array]:
    return tails(np.arange(TABLED), *parameters)


def _poisson_tails(k: Array, lam: Array) -> tuple[Array, Array]:
    return special.pdtr(k, lam), special.pdtrc(k, lam)


def _binomial_tails(k: Array, n: Array, p: Array) -> tuple[Array, Array]:
    n = np.asarray(n, int)
    shape = k + 1.0, np.maximum(n - k, 1), np.asarray(p, float)
    below, above = special.betaincc(*shape), special.betainc(*shape)
    return np.where(k < n, below, 1.0), np.where(k < n, above, 0.0)


# Each takes the normals, and then the arguments of NumPy's method of that name.
LAWS: dict[str, Callable[..., Array]] = {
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
    "weibull": lambda z, a, size=None: _weibull(z, a),
    "pareto": lambda z, a, size=None: np.expm1(_exponential(z) / a),
    "standard_cauchy": lambda z, size=None: np.sign(z) / np.tan(np.pi * ndtr(-abs(z))),
    "standard_t": lambda z, df, size=None: -np.sign(z) * special.stdtrit(df, ndtr(-abs(z))),
    "standard_gamma": lambda z, shape, *_, **__: _gamma(z, shape),
    "gamma": lambda z, shape, scale=1.0, size=None: scale * _gamma(z, shape),
    "chisquare": lambda z, df, size=None: 2 * _gamma(z, df / 2),
    "beta": lambda z, a, b, size=None: _beta(z, a, b),
    "triangular": lambda z, left, mode, right, size=None: _triangular(z, left, mode, right),
    "geometric": lambda z, p, size=None: _geometric(z, p),
    "poisson": lambda z, lam=1.0, size=None: _count(z, _poisson_tails, lam),
    "binomial": lambda z, n, p, size=None: _count(z, _binomial_tails, n, p),
}


def category(z: Array, p: Array) -> Array:
    """For each standard normal, an index drawn with the probabilities ``p``.

    The categories are laid out so that their probabilities rise to the mode and then fall. The
    rare ones are then in the normal's tails, where a shift can find them.
    """
    order, from_below, from_above = _categories(np.asarray(p, float).tobytes())
    chance = ndtr(-abs(z))
    lower, upper = from_below.searchsorted(chance), len(order) - 1 - from_above.searchsorted(chance)
    return order[np.where(z < 0, lower, upper)]


@lru_cache(maxsize=16)
def _categories(probabilities: bytes) -> tuple[Array, Array, Array]:
    """The possible categories in their order, and their cumulative probability from each end."""
    p = np.frombuffer(probabilities)
    order = np.flatnonzero(p > 0)
    changes, mode = np.diff(p[order]), p[order].argmax()
    if (changes[:mode] < 0).any() or (changes[mode:] > 0).any():
        rising = order[np.argsort(p[order], kind="stable")]
        order = np.concatenate([rising[::2], rising[1::2][::-1]])
    shares = p[order] / p[order].sum()
    return order, shares.cumsum(), shares[::-1].cumsum()
