"""Random inputs, as functions of standard normals."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtr

from rsrl.risk.checks import Array, InputError, check_count

Transform = Callable[[Array], Array]


@runtime_checkable
class Model(Protocol):
    """A law of ``dim`` inputs that maps standard normals, ``(n, dim)``, to its own values."""

    @property
    def dim(self) -> int: ...

    def transform(self, z: Array) -> Array: ...


def resolve_inputs(dim: int | None, inputs: Any) -> tuple[int, Transform]:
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
        return check_count("dim", dim), np.copy  # the loss may write to its argument
    laws = inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]
    if not laws:
        raise InputError("inputs is empty; pass at least one distribution")
    parts = [_resolve(law, f"inputs[{i}]") for i, law in enumerate(laws)]
    ends = np.cumsum([width for width, _ in parts])

    def transform(z: Array) -> Array:
        columns = np.split(z, ends[:-1], axis=1)
        return np.hstack([part(block) for (_, part), block in zip(parts, columns, strict=True)])

    return int(ends[-1]), transform


def _resolve(law: Any, name: str) -> tuple[int, Transform]:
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


def quantile_map(law: Any) -> Transform:
    """Map standard normals to a SciPy law, each tail through its own small probability."""
    if hasattr(law, "iccdf"):  # SciPy's newer random variables
        lower, upper = law.icdf, law.iccdf
    else:
        lower, upper = law.ppf, law.isf

    def transform(z: Array) -> Array:
        mass, high = np.maximum(ndtr(-np.abs(z)), 1e-300), z > 0
        values = np.empty(z.shape)
        values[high], values[~high] = upper(mass[high]), lower(mass[~high])
        return values

    return transform
