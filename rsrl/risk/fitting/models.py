"""Fitted laws. Each can stand in ``inputs``, and carries the warnings of its fit."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from rsrl.core.checks import Array, InputError, check_rho
from rsrl.core.results import Z95, TailEstimate
from rsrl.risk.fitting.families import MASSES, NODES, Family
from rsrl.risk.inputs import matrix_root

DEEPEST = 10  # the fewest of the data's worst values that a fit is compared with
UNLIKELY, ERRORS = 2e-3, 3.5  # a count's p-value and a mean's distance: strict, as many are tested


@dataclass(frozen=True)
class FittedLaw:
    """A law of one input, ``centre + unit * X``, where ``X`` has the parameters ``theta``."""

    family: str
    n: int
    law: Family = field(repr=False)
    theta: Array = field(repr=False)
    centre: float = field(repr=False)
    unit: float = field(repr=False)  # negative for a model of the lower tail
    warnings: tuple[str, ...] = ()
    dim = 1

    @property
    def parameters(self) -> dict[str, float]:
        """In the data's units, under SciPy's names."""
        named = {name: float(value) for name, value in self.law.describe(self.theta).items()}
        return named | {
            "loc": self.centre + self.unit * named["loc"],
            "scale": abs(self.unit) * named["scale"],
        }

    def transform(self, z: Array) -> Array:
        """Map standard normals to values of the same rank."""
        return self.centre + self.unit * self.law.quantile(self.theta, z * np.sign(self.unit))


@dataclass(frozen=True)
class FittedNormal:
    """A normal law of several inputs."""

    mean: Array
    covariance: Array
    n: int
    warnings: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def parameters(self) -> dict[str, Array]:
        """Under SciPy's names."""
        return {"mean": self.mean, "cov": self.covariance}

    def transform(self, z: Array) -> Array:
        """Map independent standard normals, ``(n, dim)``, to correlated values."""
        return self.mean + z @ matrix_root(self.covariance)


def model_tail(model: FittedLaw, values: Array, rho: float) -> TailEstimate:
    """The tail on the model's own side, with the profile-likelihood interval of its CVaR."""
    warnings, law, theta = check_rho(rho), model.law, model.theta
    mass = model.parameters.get("mass", 1.0)
    if rho > mass:
        raise InputError(
            f"rho={rho:g} is beyond the fitted tail, which holds {mass:.3g} of the values; "
            "raise fraction, or use sample_tail"
        )
    cvar = law.cvar(theta, rho)
    ends = [-math.inf, math.inf]
    if math.isfinite(cvar):
        ends = _profile(law, theta, (values - model.centre) / model.unit, rho)
    if not math.isfinite(ends[1]):
        warnings += (f"the {model.family} fit has so heavy a tail that CVaR may be infinite",)
    if rho * model.n < 0.01:
        warnings += (
            f"rho={rho:g} is {1 / (rho * model.n):,.0f} times rarer than the worst of the values, "
            "so the result rests on the family, which they cannot check",
        )
    edge = float(law.quantile(theta, -special.ndtri(rho))) if rho < 1 else -math.inf
    value_at_risk, cvar, *ends = (model.centre + model.unit * x for x in (edge, cvar, *ends))
    interval, n = (min(ends), max(ends)), model.n
    return TailEstimate(value_at_risk, cvar, interval, float(rho), n, n * mass, warnings)


def _profile(law: Family, theta: Array, x: Array, rho: float) -> list[float]:
    """The least and the greatest CVaR among parameters that a likelihood-ratio test accepts."""
    from scipy.optimize import brentq, minimize

    root = matrix_root(np.linalg.inv(len(x) * law.information(theta)))
    least = law.log_likelihood(theta, x) - Z95**2 / 2

    def at(step: Array) -> Array:
        return law.project(theta + root @ step)

    def on_edge(direction: Array) -> float:
        """The CVaR where a ray from the fit leaves the accepted parameters."""

        def slack(length: float) -> float:
            return max(law.log_likelihood(at(length * direction), x) - least, -20)

        near, far = 0.0, Z95
        while slack(far) > 0 and far < 20:
            near, far = far, 1.5 * far
        length = brentq(slack, near, far, xtol=1e-4) if far < 20 else near
        return law.cvar(at(length * direction), rho)

    cvar = law.cvar(theta, rho)
    slope = np.array([law.cvar(at(1e-5 * step), rho) - cvar for step in np.eye(len(theta))]) / 1e-5
    if not np.isfinite(slope).all():
        return [-math.inf, math.inf]
    error = float(np.linalg.norm(slope))
    across = np.linalg.svd(slope[None]).Vh[1:]

    def end(sign: int) -> float:
        def cvar_at(turn: Array) -> float:
            direction = sign * slope / error + turn @ across
            return on_edge(direction / np.linalg.norm(direction))

        simplex = 0.3 * np.eye(len(across) + 1, len(across), -1)
        best = minimize(
            lambda turn: -sign * min((cvar_at(turn) - cvar) / error, 1e6),
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.2, "fatol": 0.02, "maxfev": 60},
        )
        return cvar_at(best.x)

    return [end(-1), end(1)]


def disagreement(model: FittedLaw, values: Array, rho: float = 0.0) -> tuple[str, ...]:
    """Warn if the data's tail on the model's side is not one that the model would give.

    ``values`` must hold the worst of the data. The tail's mean and its count are both tested, from
    ``rho``, or from the deepest tail that the data can show, inwards.
    """
    law, theta, n = model.law, model.theta, model.n
    worst = np.sort((values - model.centre) / model.unit)[::-1]
    most = int(min(n * model.parameters.get("mass", 0.25), len(worst)))
    first = min(max(int(rho * n), DEEPEST), most)
    for count in (first * 3**k for k in range(20) if first * 3**k <= most):
        mass = count / n
        edge, fitted = law.quantile(theta, -special.ndtri(mass)), law.cvar(theta, mass)
        over = np.maximum(law.quantile(theta, NODES) - edge, 0) / mass
        error = np.sqrt((MASSES @ over**2 - (MASSES @ over) ** 2) / n)
        seen, passed = worst[:count].mean(), np.count_nonzero(worst > edge)
        too_many = special.bdtrc(passed - 1, n, mass) < UNLIKELY
        too_few = passed < len(worst) and special.bdtr(passed, n, mass) < UNLIKELY
        if abs(seen - fitted) > ERRORS * error or too_many or too_few:
            verb = "understates" if seen > fitted else "overstates"
            fitted, seen = model.centre + model.unit * np.array([fitted, seen])
            return (
                f"the {model.family} fit {verb} the data's tail: at rho={mass:.2g} its CVaR is "
                f"{fitted:.4g}, and the data's is {seen:.4g}; try another family",
            )
    return ()
