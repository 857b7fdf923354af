"""Random inputs, as functions of standard normals."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtr

from rsrl.core.checks import Array, InputError, check_count
from rsrl.core.limits import MAX_SIZE

Transform = Callable[[Array], Array]


@runtime_checkable
class Model(Protocol):
    """A law of ``dim`` inputs that maps standard normals, ``(n, dim)``, to its own values."""

    @property
    def dim(self) -> int: ...

    def transform(self, z: Array) -> Array: ...


Law = Any  # a `Model`, or one of SciPy's three kinds of distribution, which share no interface
Inputs = Law | Sequence[Law] | None


def resolve_inputs(dim: int | None, inputs: Inputs) -> tuple[int, Transform]:
    """Return how many standard normals a loss needs, and the map from them to its inputs.

    ``inputs`` is a SciPy distribution (univariate, or ``multivariate_normal``), a fitted model,
    or a list of independent ones, whose columns stand side by side.
    """
    if (dim is None) == (inputs is None):
        raise InputError(
            "pass either dim, the number of standard-normal inputs, or inputs, their "
            f"distributions; got {'neither' if dim is None else 'both'}"
        )
    if inputs is None:
        return check_count("dim", dim, 1, MAX_SIZE), np.copy  # the loss may write to its argument
    laws = _listed(inputs)
    if not laws:
        raise InputError("inputs is empty; pass at least one distribution")
    parts = [_resolve(law, f"inputs[{i}]") for i, law in enumerate(laws)]
    ends = np.cumsum([width for width, _ in parts])

    def transform(z: Array) -> Array:
        columns = np.split(z, ends[:-1], axis=1)
        return np.hstack([part(block) for (_, part), block in zip(parts, columns, strict=True)])

    return int(ends[-1]), transform


def input_warnings(inputs: Inputs) -> tuple[str, ...]:
    """The warnings of the fitted models among the inputs: what follows from them inherits those."""
    return tuple(warning for law in _listed(inputs) for warning in getattr(law, "warnings", ()))


def _listed(inputs: Inputs) -> Sequence[Law]:
    return inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]


def _resolve(law: Law, name: str) -> tuple[int, Transform]:
    if isinstance(law, Model):
        return law.dim, law.transform
    if type(law).__name__ == "multivariate_normal_frozen":
        root = matrix_root(law.cov)
        return law.dim, lambda z: law.mean + z @ root
    try:
        transform = quantile_map(law)
        median = transform(np.zeros(1))
    except (AttributeError, TypeError, ValueError):
        median = np.empty(0)
    if median.shape != (1,) or not np.isfinite(median[0]):
        raise InputError(
            f"{name} must be a SciPy distribution with one valid value for each parameter, such "
            f"as scipy.stats.t(4) or multivariate_normal(mean, cov), or a fitted model; got {law!r}"
        )
    return 1, transform


def matrix_root(covariance: Array) -> Array:
    """The symmetric square root, which a singular covariance also has."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def quantile_map(law: Law) -> Transform:
    """Map standard normals to a SciPy law, each tail through its own small probability."""
    newer = hasattr(law, "iccdf")  # SciPy's random variables, as against its frozen distributions
    lower = _deep(law.icdf if newer else law.ppf, law.cdf, law.support()[0])
    upper = _deep(*((law.iccdf, law.ccdf) if newer else (law.isf, law.sf)), law.support()[1])

    def transform(z: Array) -> Array:
        mass, high = np.maximum(ndtr(-np.abs(z)), 1e-300), z > 0
        values = np.empty(z.shape)
        with np.errstate(all="ignore"):
            values[high], values[~high] = upper(mass[high]), lower(mass[~high])
        return values

    return transform


def _deep(quantile: Transform, tail_mass: Transform, end: float) -> Transform:
    """Repair a quantile function that SciPy computes from ``1 - mass``, and so loses by 1e-16."""

    def saturating(mass: Array) -> Array:
        values = np.array(quantile(mass), float)
        for least in (2e-16, 1e-14, 1e-12):  # an older SciPy gives up sooner
            if (lost := ~np.isfinite(values)).any():
                values[lost] = quantile(np.maximum(mass[lost], least))
        return values

    def bisecting(mass: Array) -> Array:
        values, deep = np.empty(mass.shape), mass < 1e-9
        values[~deep] = quantile(mass[~deep])
        if deep.any():
            inner, outer = np.arcsinh(quantile(np.array([1e-8]))), np.copysign(230.0, end)
            for _ in range(55):
                middle = (inner + outer) / 2
                short = tail_mass(np.sinh(middle)) > mass[deep]
                inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
            values[deep] = np.sinh(outer)
        return values

    def inverts(candidate: Transform) -> bool:
        masses = np.array([1e-12, 1e-20, 1e-30])
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.allclose(tail_mass(candidate(masses)), masses, rtol=1e-6, atol=0)

    repair = np.isinf(end) and not inverts(quantile) and inverts(bisecting)
    return bisecting if repair else saturating
