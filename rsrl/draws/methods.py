"""The methods of NumPy's ``Generator``, as functions of an addressed tape's normals.

Each takes the episode's cursor and the place that draws, and then NumPy's own arguments. The
commonest calls are answered directly. For the rest, a real generator first checks the arguments,
and gives the result its shape and type.
"""

import math
from collections.abc import Callable, MutableSequence
from functools import partial

import numpy as np
from numpy.random import PCG64, Generator

from rsrl.core.checks import Array
from rsrl.draws.cursor import Cursor
from rsrl.draws.distributions import BELOW_ONE, LAWS, Draw, category
from rsrl.draws.sites import Site

# A normal goes into an inverse CDF from no further out than this. The chance of more is 2e-33,
# so no distribution changes, and further out SciPy's inverses underflow or overflow.
FARTHEST = 12.0
SEED_LIKE = 2**24  # integers from so wide a range are taken for seeds
MOST_ORDERED = 1024  # items that are put in the order of their normals
MOST_TRIALS = 64  # of a multinomial that takes a normal for each
_NUMBERS = frozenset({float, int, np.float64})
_INTEGERS = frozenset({int, np.int64})
_CHECKER = Generator(PCG64(0))  # its values are never used


def unmapped(name: str, cursor: Cursor, site: Site, /, *args: Draw, **kwargs: Draw) -> Draw:
    """A method that has no map from normals draws from a stream that the seed and step fix."""
    return getattr(cursor.unsteered(site.label), name)(*args, **kwargs)


def mapped(name: str, cursor: Cursor, site: Site, /, *args: Draw, **kwargs: Draw) -> Draw:
    """A method that has an inverse CDF among the ``LAWS``."""
    result = getattr(_CHECKER, name)(*args, **kwargs)
    z = _normals(cursor, site, np.shape(result))
    if name not in ("normal", "standard_normal"):
        z = np.minimum(np.maximum(z, -FARTHEST), FARTHEST)
    with np.errstate(all="ignore"):  # as NumPy's own methods overflow, in silence
        values = LAWS[name](z, *map(_double, args), **{k: _double(x) for k, x in kwargs.items()})
    return _filled(result, values)


def standard_normal(
    cursor: Cursor, site: Site, /, size: Draw = None, *args: Draw, **kwargs: Draw
) -> Draw:
    if not args and not kwargs:
        if size is None:
            return cursor.normal(site)
        if type(size) is int and size >= 0:
            return cursor.normals(site, size)
    return mapped("standard_normal", cursor, site, size, *args, **kwargs)


def normal(
    cursor: Cursor, site: Site, /, loc: Draw = 0.0, scale: Draw = 1.0, size: Draw = None
) -> Draw:
    if type(loc) in _NUMBERS and type(scale) in _NUMBERS and scale >= 0:
        if size is None:
            return float(loc + scale * cursor.normal(site))
        return _filled(z := standard_normal(cursor, site, size), loc + scale * z)
    return mapped("normal", cursor, site, loc, scale, size)


def random(cursor: Cursor, site: Site, /, size: Draw = None, *args: Draw, **kwargs: Draw) -> Draw:
    if size is None and not args and not kwargs:
        return _unit(cursor.normal(site))
    return mapped("random", cursor, site, size, *args, **kwargs)


def uniform(
    cursor: Cursor, site: Site, /, low: Draw = 0.0, high: Draw = 1.0, size: Draw = None
) -> Draw:
    """Rounding would give ``high`` itself throughout the normal's far tail, so it is kept out."""
    numbers = type(low) in _NUMBERS and type(high) in _NUMBERS
    if size is None and numbers and 0 <= high - low < math.inf:
        value = float(low + (high - low) * _unit(cursor.normal(site)))
        return value if value < high else math.nextafter(high, low)
    result, low, high = _CHECKER.uniform(low, high, size), _double(low), _double(high)
    values = LAWS["uniform"](_normals(cursor, site, np.shape(result)), low, high, size)
    return _filled(result, np.minimum(values, np.nextafter(high, low)))


def integers(
    cursor: Cursor,
    site: Site,
    /,
    low: Draw,
    high: Draw = None,
    size: Draw = None,
    dtype: Draw = np.int64,
    endpoint: bool = False,
) -> Draw:
    first, end = (0, low) if high is None else (low, high)
    plain = size is None and dtype is np.int64 and not endpoint
    whole = type(first) in _INTEGERS and type(end) in _INTEGERS
    if plain and whole and -SEED_LIKE < first < end < SEED_LIKE and end - first < SEED_LIKE:
        return np.int64(first + int(_unit(cursor.normal(site)) * (end - first)))
    result = _CHECKER.integers(low, high, size, dtype, endpoint)
    least, most = np.asarray(first, float), np.asarray(end, float)
    if (most - least + endpoint >= SEED_LIKE).any() or (most >= 2.0**63).any():
        stream = cursor.unsteered(f"whatever is seeded by {site.label}")
        return stream.integers(low, high, size, dtype, endpoint)
    z = _normals(cursor, site, np.shape(result))
    return _filled(result, LAWS["integers"](z, first, end, endpoint=bool(endpoint)))


def choice(
    cursor: Cursor,
    site: Site,
    /,
    a: Draw,
    size: Draw = None,
    replace: bool = True,
    p: Draw = None,
    axis: int = 0,
    shuffle: bool = True,
) -> Draw:
    result, items = _CHECKER.choice(a, size, replace, p, axis, shuffle), np.asarray(a)
    count = items.shape[axis] if items.ndim else int(items)
    shape = () if size is None else tuple(np.ravel(size).tolist())
    if not (wanted := math.prod(shape)):
        return result
    if not replace and wanted > 1:
        chosen = _sample(cursor, site, count, wanted, p).reshape(shape)
    elif p is None:
        chosen = integers(cursor, site, count, size=size)
    else:
        chosen = category(_normals(cursor, site, shape), p)
    if items.ndim == 0:
        return _filled(result, chosen)
    if size is not None and not shape and items.ndim == 1:
        return items.take(np.reshape(chosen, 1)).reshape(())
    return items.take(chosen, axis=axis)


def multinomial(cursor: Cursor, site: Site, /, n: Draw, pvals: Draw, size: Draw = None) -> Draw:
    """A few trials are as many categories."""
    result = _CHECKER.multinomial(n, pvals, size)
    if np.ndim(n) or np.ndim(pvals) > 1 or n > MOST_TRIALS:
        return unmapped("multinomial", cursor, site, n, pvals, size)
    p = np.array(pvals, float)
    rest = 1 - math.fsum(p[:-1])  # NumPy gives the last whatever the others leave
    if abs(rest - p[-1]) > len(p) * np.finfo(float).eps:
        p[-1] = max(rest, 0.0)
    chosen = category(_normals(cursor, site, (*result.shape[:-1], int(n))), p)
    return _filled(result, (chosen[..., None] == np.arange(len(p))).sum(axis=-2))


def multivariate_normal(cursor: Cursor, site: Site, /, *args: Draw, **kwargs: Draw) -> Draw:
    return _Relay(cursor, site).multivariate_normal(*args, **kwargs)


def shuffle(cursor: Cursor, site: Site, /, x: Draw, axis: int = 0) -> None:
    if isinstance(x, np.ndarray) and x.ndim:
        x[...] = x.take(_order(cursor, site, np.moveaxis(x, axis, 0).shape[0]), axis=axis)
    elif isinstance(x, MutableSequence) and axis == 0:
        for i, item in enumerate([x[k] for k in _order(cursor, site, len(x)).tolist()]):
            x[i] = item
    else:
        unmapped("shuffle", cursor, site, x, axis)


def permutation(cursor: Cursor, site: Site, /, x: Draw, axis: int = 0) -> Array:
    result = _CHECKER.permutation(x, axis)
    if isinstance(x, int | np.integer):
        return _filled(result, _order(cursor, site, len(result)))
    return np.asarray(x).take(_order(cursor, site, result.shape[axis]), axis=axis)


def permuted(
    cursor: Cursor, site: Site, /, x: Draw, *, axis: Draw = None, out: Draw = None
) -> Draw:
    items = np.array(x)
    if items.size > MOST_ORDERED:
        return unmapped("permuted", cursor, site, x, axis=axis, out=out)
    result = _CHECKER.permuted(x, axis=axis, out=out)
    order = _keys(cursor, site, items.shape).argsort(axis=axis, kind="stable")
    return _filled(result, np.take_along_axis(items, order, axis).reshape(items.shape))


def spawn(cursor: Cursor, site: Site, /, n_children: int) -> list[Generator]:
    return cursor.unsteered(f"the generators from {site.label}").spawn(n_children)


class _Relay(Generator):
    """For a method of NumPy's that draws by calling ``standard_normal``."""

    def __init__(self, cursor: Cursor, site: Site) -> None:
        super().__init__(_CHECKER.bit_generator)
        self._cursor, self._site = cursor, site

    def standard_normal(self, *args: Draw, **kwargs: Draw) -> Draw:
        return standard_normal(self._cursor, self._site, *args, **kwargs)


def _normals(cursor: Cursor, site: Site, shape: tuple[int, ...]) -> Array:
    if not shape:
        return np.array(cursor.normal(site))
    return cursor.normals(site, math.prod(shape)).reshape(shape)


def _unit(z: float) -> float:
    """The uniform draw in [0, 1) that a standard normal stands for."""
    u = 0.5 * math.erfc(-z * 0.5**0.5)
    return u if u < 1 else BELOW_ONE


def _keys(cursor: Cursor, site: Site, shape: tuple[int, ...]) -> Array:
    """Normals to sort items by. They are on the tape, but no search can explore an order."""
    if math.prod(shape) > MOST_ORDERED:
        return cursor.unsteered(f"the order from {site.label}").standard_normal(shape)
    if math.prod(shape) > 1:
        cursor.tally.unsteered.add(f"the order from {site.label}")
    return _normals(cursor, site, shape)


def _order(cursor: Cursor, site: Site, count: int) -> Array:
    return _keys(cursor, site, (count,)).argsort(kind="stable")


def _sample(cursor: Cursor, site: Site, count: int, wanted: int, p: Draw) -> Array:
    """Indices without replacement: the first to arrive, at the rates ``p``."""
    if count > MOST_ORDERED:
        return cursor.unsteered(f"the order from {site.label}").choice(count, wanted, False, p)
    if p is None:
        return _order(cursor, site, count)[:wanted]
    possible = np.flatnonzero(rates := np.asarray(p, float))
    z = _keys(cursor, site, (count,))[possible].clip(-FARTHEST, FARTHEST)
    log_times = np.log(LAWS["standard_exponential"](z)) - np.log(rates[possible])
    return possible[log_times.argsort(kind="stable")[:wanted]]


def _double(argument: Draw) -> Draw:
    """A parameter in double precision, as NumPy reads it. What names a type is left alone."""
    if argument is None or isinstance(argument, str | type | np.dtype | int):
        return argument
    return float(argument) if np.isscalar(argument) else np.asarray(argument, float)  # type: ignore[arg-type]


def _filled(result: Draw, values: Draw) -> Draw:
    """These values, with the shape and type of a result of NumPy's."""
    if not isinstance(result, np.ndarray):
        return type(result)(values)
    result[...] = values
    return result


METHODS: dict[str, Callable[..., Draw]] = {
    **{name: partial(mapped, name) for name in LAWS},
    "standard_normal": standard_normal,
    "normal": normal,
    "random": random,
    "uniform": uniform,
    "integers": integers,
    "choice": choice,
    "multinomial": multinomial,
    "multivariate_normal": multivariate_normal,
    "shuffle": shuffle,
    "permutation": permutation,
    "permuted": permuted,
    "spawn": spawn,
}
