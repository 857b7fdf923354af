"""Tails of an unknown law: fit a model to samples, then extrapolate with it."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import (
    Array,
    InputError,
    check_choice,
    check_number,
    check_rho,
    check_values,
)
from rsrl.core.results import TailEstimate
from rsrl.risk.fitting.families import DoubleWeibull, Family, Normal, ParetoTail, StudentT
from rsrl.risk.fitting.models import FittedLaw, FittedNormal, disagreement, model_tail

PARETO = "generalized_pareto"
SYMMETRIC = {"normal": Normal(), "student_t": StudentT(), "double_weibull": DoubleWeibull()}
FEWEST = 10  # values to fit to
ENOUGH = 50  # for the interval's normal approximation
WARM_UP = 1000  # values that start an online fit
EXTREMES = 1000  # of each tail, kept to check it

Tail = Literal["upper", "lower"]


def fit_tail(
    values: ArrayLike,
    rho: float = 0.01,
    family: str = PARETO,
    *,
    tail: Tail = "upper",
    fraction: float | None = None,
) -> TailEstimate:
    """VaR and CVaR under a law fitted to independent values, for a ``rho`` that they cannot reach.

    The interval holds the uncertainty of the parameters, not of the family: a warning says when
    the data's own tail contradicts the fit.

    Args:
        family: ``"generalized_pareto"``, ``"student_t"``, ``"double_weibull"`` or ``"normal"``.
        fraction: the worst share of the values, to which a generalised Pareto law is fitted.
            By default ``2 / sqrt(n)``, and at least 50 values and ``2 rho``.
    """
    check_rho(rho)
    _check_options(family, tail, fraction)
    array = check_values("values", values)
    model = _fit_law(array, family, tail, fraction or _fraction(len(array), rho))
    estimate = model_tail(model, array, rho)
    warnings = estimate.warnings + disagreement(model, array, rho) + model.warnings
    return replace(estimate, warnings=warnings)


def fit_model(
    values: ArrayLike, family: str, *, tail: Tail | None = None, fraction: float | None = None
) -> FittedLaw | FittedNormal:
    """Fit a law to pass as ``inputs`` to `estimate_tail` or ``minimize_cvar``.

    The families are those of `fit_tail`. ``"normal"`` also takes a table, ``(n, dim)``, and fits
    the columns' covariance. ``"generalized_pareto"`` extends one ``tail``, by default the upper.

    >>> returns = np.random.default_rng(0).standard_t(4, size=10_000)
    >>> round(fit_model(returns, "student_t").parameters["df"])
    4
    """
    _check_options(family, tail, fraction, one_sided=True)
    array = _check_rows(values, family)
    return _checked(_fit(array, family, tail, fraction), array)


class OnlineFit:
    """`fit_model` for a stream, in constant memory.

    The first 1,000 values are fitted in one batch, which also fixes a Pareto tail's threshold.
    After them the parameters follow the likelihood's stochastic gradient, scaled by the inverse of
    Fisher's information and by ``1 / n``. How a stream is cut into calls changes nothing.
    """

    def __init__(
        self, family: str, *, tail: Tail | None = None, fraction: float | None = None
    ) -> None:
        _check_options(family, tail, fraction, one_sided=True)
        self.family, self.tail, self.fraction = family, tail, fraction
        self._model: FittedLaw | FittedNormal | None = None
        self._block = max(WARM_UP, math.ceil(ENOUGH / (fraction or 1)))
        self._pending = self._extremes = np.empty(0)

    def update(self, values: ArrayLike) -> None:
        """Take in a number, a sequence, or for ``"normal"`` the rows of a table."""
        array = _check_rows(np.atleast_1d(values) if np.isscalar(values) else values, self.family)
        if len(self._extremes) == 0:
            self._pending = self._extremes = array[:0]
        if array.shape[1:] != self._pending.shape[1:]:
            raise InputError(
                f"each row must have shape {self._pending.shape[1:]}, as the earlier ones had; "
                f"got {array.shape[1:]}"
            )
        rows = np.concatenate([self._pending, array])
        while len(rows) >= self._block:
            self._model, rows = self._after(rows[: self._block]), rows[self._block :]
            self._block = min(self._model.n // 10, 10_000)
        self._pending = rows.copy()
        ordered, kept = np.sort(np.concatenate([self._extremes, array]), axis=0), EXTREMES
        self._extremes = np.delete(ordered, np.s_[kept:-kept], axis=0)

    def model(self) -> FittedLaw | FittedNormal:
        """The law fitted so far, checked against the stream's most extreme values."""
        return _checked(self._after(self._pending), self._extremes)

    def _after(self, rows: Array) -> FittedLaw | FittedNormal:
        model = self._model
        if model is None:
            return _fit(rows, self.family, self.tail, self.fraction)
        if len(rows) == 0:
            return model
        n = model.n + len(rows)
        if isinstance(model, FittedNormal):  # here the scaled gradient steps are exact
            residuals = rows - model.mean
            step = residuals.sum(axis=0) / n
            second = (model.n * model.covariance + residuals.T @ residuals) / n
            return FittedNormal(model.mean + step, second - np.outer(step, step), n)
        law, theta = model.law, model.theta
        gradient = law.scores(theta, (rows - model.centre) / model.unit).sum(axis=1) / n
        step = np.linalg.solve(law.information(theta), gradient)
        step /= max(1, 2 * np.abs(step).max())  # an outlier must not throw the parameters far
        return replace(model, n=n, theta=law.project(theta + step))


def _check_options(
    family: str, tail: Tail | None, fraction: float | None, one_sided: bool = False
) -> None:
    check_choice("family", family, [PARETO, *SYMMETRIC])
    if tail is not None or not one_sided:
        check_choice("tail", tail, ("upper", "lower"))
    if fraction is not None:
        check_number("fraction", fraction, 0, 0.5, above=True)
    if family != PARETO and (fraction is not None or (one_sided and tail is not None)):
        name = "tail" if fraction is None else "fraction"
        raise InputError(f"{name} applies to family={PARETO!r} only; leave it out for {family!r}")


def _check_rows(values: ArrayLike, family: str) -> Array:
    try:
        table = np.asanyarray(values)
    except ValueError:
        raise InputError("the rows of values differ in length; pass a full table") from None
    if table.ndim != 2 or table.size == 0:
        return check_values("values", values)
    if family != "normal":
        raise InputError(
            f"only family='normal' takes a table, got shape {table.shape} for {family!r}; "
            "fit each column alone"
        )
    return np.column_stack([check_values(f"values[:, {j}]", x) for j, x in enumerate(table.T)])


def _fraction(n: int, rho: float = 0.0) -> float:
    return min(max(2 / math.sqrt(n), (ENOUGH + 0.5) / n, 2 * rho), 0.5)


def _fit(
    array: Array, family: str, tail: Tail | None, fraction: float | None
) -> FittedLaw | FittedNormal:
    if len(array) < FEWEST:
        raise InputError(f"a fit needs at least {FEWEST} values, got {len(array)}")
    if array.ndim == 1:
        return _fit_law(array, family, tail or "upper", fraction or _fraction(len(array)))
    residuals = array - array.mean(axis=0)
    return FittedNormal(array.mean(axis=0), residuals.T @ residuals / len(array), len(array))


def _fit_law(array: Array, family: str, tail: Tail, fraction: float) -> FittedLaw:
    sign = 1 if tail == "upper" else -1
    losses = np.sort(sign * array)
    centre = float(losses[-1 - int(len(losses) * (fraction if family == PARETO else 0.5))])
    distances = losses[losses > centre] - centre if family == PARETO else np.abs(losses - centre)
    if len(distances) < FEWEST or not distances.any():
        where = "in the tail " if family == PARETO else ""
        raise InputError(
            f"a {family} fit needs at least {FEWEST} values {where}that are not all equal, got "
            f"{len(np.unique(distances))} distinct; take more, or use sample_tail"
        )
    unit = float(np.median(distances[distances > 0]))
    x = (losses - centre) / unit
    law: Family = SYMMETRIC.get(family) or ParetoTail(
        np.quantile(x[x <= 0], np.linspace(0, 1, 2001))
    )
    theta = law.fit(x)
    warnings: tuple[str, ...] = ()
    if len(distances) < ENOUGH:
        warnings += (f"the fit rests on {len(distances)} values, and {ENOUGH} are needed",)
    if family == PARETO and theta[-1] < law.shapes[0] + 1e-3:
        warnings += ("the data end more abruptly than the fit can, so it may overstate the tail",)
    return FittedLaw(family, len(x), law, theta, sign * centre, sign * unit, warnings)


def _checked(model: FittedLaw | FittedNormal, values: Array) -> FittedLaw | FittedNormal:
    """Add a warning for each tail of the data that contradicts the model."""
    if isinstance(model, FittedLaw):
        sides = [model] if model.family == PARETO else _both_sides(model)
        found = [warning for side in sides for warning in disagreement(side, values)]
    else:
        found = []
        for j in np.flatnonzero(np.diag(model.covariance) > 0):
            unit = math.sqrt(model.covariance[j, j])
            column = FittedLaw("normal", model.n, Normal(), np.zeros(2), model.mean[j], unit)
            both = [w for side in _both_sides(column) for w in disagreement(side, values[:, j])]
            found += [f"in column {j}, {warning}" for warning in both[:1]]
    return replace(model, warnings=(*found, *model.warnings))


def _both_sides(model: FittedLaw) -> list[FittedLaw]:
    """A symmetric law, as a model of its upper tail and of its lower."""
    mirror = np.append(-model.theta[0], model.theta[1:])
    return [model, replace(model, theta=mirror, unit=-model.unit)]
