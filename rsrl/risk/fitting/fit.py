"""Tails of an unknown law: fit a model to samples, then extrapolate with it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, InputError, check_choice, check_number, check_rho, check_values
from rsrl.core.results import TailEstimate
from rsrl.risk.fitting.families import DoubleWeibull, Normal, ParetoTail, StudentT
from rsrl.risk.fitting.models import FittedLaw, FittedNormal, disagreement, model_tail
from rsrl.risk.sample import Tail

PARETO = "generalized_pareto"
SYMMETRIC = {"normal": Normal(), "student_t": StudentT(), "double_weibull": DoubleWeibull()}
FEWEST = 10  # values to fit to
ENOUGH = 50  # for the interval's normal approximation
WARM_UP = 1000  # values that start an online fit
EXTREMES = 1000  # of each tail, kept to check it

Fitted = FittedLaw | FittedNormal
BODY = np.linspace(0, 1, 2001)  # the ranks at which the data below a Pareto tail are kept
_ABRUPT = "the data end more abruptly than the fit can, so it may overstate the tail"


@dataclass(frozen=True)
class Fitter:
    """What to fit: the one interface beneath `fit_tail`, `fit_model` and `OnlineFit`.

    If ``one_sided``, ``tail`` is optional and says which side a Pareto law extends.
    """

    family: str
    tail: Tail | None
    fraction: float | None
    one_sided: bool = True

    def __post_init__(self) -> None:
        check_choice("family", self.family, [PARETO, *SYMMETRIC])
        if self.tail is not None or not self.one_sided:
            check_choice("tail", self.tail, ("upper", "lower"))
        if self.fraction is not None:
            check_number("fraction", self.fraction, 0, 0.5, above=True)
        if self.family != PARETO and (self.fraction or (self.one_sided and self.tail)):
            name = "tail" if self.fraction is None else "fraction"
            raise InputError(
                f"{name} applies to family={PARETO!r} only; leave it out for {self.family!r}"
            )

    def fit(self, array: Array) -> Fitted:
        """Fit a sequence, or the rows of a table."""
        if len(array) < FEWEST:
            raise InputError(f"a fit needs at least {FEWEST} values, got {len(array)}")
        if array.ndim == 1:
            return self.law(array)
        residuals = array - array.mean(axis=0)
        return FittedNormal(array.mean(axis=0), residuals.T @ residuals / len(array), len(array))

    def law(self, array: Array, rho: float = 0.0) -> FittedLaw:
        """Fit one input by maximum likelihood. A Pareto tail is made wide enough for ``rho``."""
        family, n, sign = self.family, len(array), -1 if self.tail == "lower" else 1
        fraction = self.fraction or min(max(2 / math.sqrt(n), (ENOUGH + 0.5) / n, 2 * rho), 0.5)
        losses = np.sort(sign * array)
        centre = float(losses[-1 - int(n * (fraction if family == PARETO else 0.5))])
        distances = (
            losses[losses > centre] - centre if family == PARETO else np.abs(losses - centre)
        )
        if len(distances) < FEWEST or not distances.any():
            where = "in the tail " if family == PARETO else ""
            raise InputError(
                f"a {family} fit needs at least {FEWEST} values {where}that are not all equal, got "
                f"{len(np.unique(distances))} distinct; take more, or use sample_tail"
            )
        unit = float(np.median(distances[distances > 0]))
        x = (losses - centre) / unit
        law = SYMMETRIC.get(family) or ParetoTail(np.quantile(x[x <= 0], BODY))
        theta = law.fit(x)
        warnings: tuple[str, ...] = ()
        if len(distances) < ENOUGH:
            warnings += (f"the fit rests on {len(distances)} values, and {ENOUGH} are needed",)
        if family == PARETO and theta[-1] < law.shapes[0] + 1e-3:
            warnings += (_ABRUPT,)
        return FittedLaw(family, n, law, theta, sign * centre, sign * unit, warnings)


def fit_tail(
    values: ArrayLike,
    rho: float = 0.01,
    family: str = PARETO,
    *,
    tail: Tail = "upper",
    fraction: float | None = None,
) -> TailEstimate:
    """VaR and CVaR under a law fitted to independent values, for a ``rho`` that they cannot reach.

    The law is that of greatest likelihood. For a generalised Pareto tail of shape ``c`` above
    ``u``, ``CVaR = u + (VaR - u + scale) / (1 - c)``. The profile-likelihood interval holds the
    uncertainty of the parameters, not of the family: a warning says when the data's own tail
    contradicts the fit.

    Args:
        family: ``"generalized_pareto"``, ``"student_t"``, ``"double_weibull"`` or ``"normal"``.
        fraction: the worst share of the values, to which a generalised Pareto law is fitted.
            By default ``2 / sqrt(n)``, and at least 50 values and ``2 rho``.

    Returns:
        The fitted law's tail with its 95% interval, and any warnings.

    Raises:
        InputError: the values are too few, not finite or all equal, an option does not apply to
            the family, or ``rho`` lies outside the fitted tail.
    """
    check_rho(rho)
    fitter = Fitter(family, tail, fraction, one_sided=False)
    model = fitter.law(array := check_values("values", values), rho)
    estimate = model_tail(model, array, rho)
    warnings = estimate.warnings + disagreement(model, array, rho) + model.warnings
    return replace(estimate, warnings=warnings)


def fit_model(
    values: ArrayLike, family: str, *, tail: Tail | None = None, fraction: float | None = None
) -> Fitted:
    """Fit a law to pass as ``inputs`` to `estimate_tail` or ``minimize_cvar``.

    The families are those of `fit_tail`. ``"normal"`` also takes a table, ``(n, dim)``, and fits
    the columns' covariance. ``"generalized_pareto"`` extends one ``tail``, by default the upper.

    Returns:
        The law, with its ``parameters`` under SciPy's names and the ``warnings`` of its fit.

    Raises:
        InputError: the values are too few, not finite or all equal, or an option does not apply.

    >>> returns = np.random.default_rng(0).standard_t(4, size=10_000)
    >>> round(fit_model(returns, "student_t").parameters["df"])
    4
    """
    fitter, array = Fitter(family, tail, fraction), _check_rows(values, family)
    return _checked(fitter.fit(array), array)


class OnlineFit:
    """`fit_model` for a stream, in constant memory.

    The first 1,000 values are fitted in one batch, which also fixes a Pareto tail's threshold.
    After them the parameters follow the likelihood's stochastic gradient, scaled by the inverse of
    Fisher's information and by ``1 / n``. How a stream is cut into calls changes nothing.

    Raises:
        InputError: the family is unknown, or an option does not apply to it.
    """

    def __init__(
        self, family: str, *, tail: Tail | None = None, fraction: float | None = None
    ) -> None:
        self._fitter = Fitter(family, tail, fraction)
        self.family, self.tail, self.fraction = family, tail, fraction
        self._model: Fitted | None = None
        self._block = max(WARM_UP, math.ceil(ENOUGH / (fraction or 1)))
        self._pending = self._extremes = np.empty(0)

    def update(self, values: ArrayLike) -> None:
        """Take in a number, a sequence, or for ``"normal"`` the rows of a table.

        Raises:
            InputError: a value is not finite, or the rows differ in shape from earlier ones.
        """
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

    def model(self) -> Fitted:
        """The law fitted so far, checked against the stream's most extreme values.

        Returns:
            A law like that of `fit_model`.

        Raises:
            InputError: the values so far are too few, or all equal.
        """
        return _checked(self._after(self._pending), self._extremes)

    def _after(self, rows: Array) -> Fitted:
        model = self._model
        if model is None:
            return self._fitter.fit(rows)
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


def _checked(model: Fitted, values: Array) -> Fitted:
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
