"""Parametric laws for standardised data: their fits, scores, quantiles and tail means.

A law's parameters ``theta`` are its position, the log of its scale, and its shape if it has one.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from rsrl.core.checks import Array

# A quadrature rule for expectations over a standard normal.
NODES = np.linspace(-8, 8, 1600)
MASSES = special.softmax(-(NODES**2) / 2)


class Family(ABC):
    shapes = (-math.inf, math.inf)  # the range of the last parameter

    @abstractmethod
    def start(self, x: Array) -> list[float]:
        """A first guess at the parameters."""

    @abstractmethod
    def log_likelihood(self, theta: Array, x: Array) -> float:
        """Of the whole sample, up to a constant."""

    @abstractmethod
    def scores(self, theta: Array, x: Array) -> Array:
        """The gradient of the log-likelihood, a row per parameter and a column per value."""

    @abstractmethod
    def quantile(self, theta: Array, z: Array) -> Array:
        """The values that have the same ranks as the standard normals ``z``."""

    @abstractmethod
    def cvar(self, theta: Array, rho: float) -> float:
        """The mean of the upper tail."""

    @abstractmethod
    def describe(self, theta: Array) -> dict[str, float]:
        """The parameters under SciPy's names."""

    def fit(self, x: Array) -> Array:
        """Maximise the likelihood."""
        from scipy.optimize import minimize

        start = np.array(self.start(x), float)
        options = {"initial_simplex": start + 0.1 * np.eye(len(start) + 1, len(start))}
        result = minimize(
            lambda theta: -self.log_likelihood(self.project(theta), x) + self.outside(theta),
            start,
            method="Nelder-Mead",
            options=options | {"xatol": 1e-6, "fatol": 1e-6, "maxfev": 2000},
        )
        return self.project(result.x)

    def information(self, theta: Array) -> Array:
        """Fisher's information in one value."""
        scores = self.scores(theta, self.quantile(theta, NODES))
        return (scores * MASSES) @ scores.T

    def project(self, theta: Array) -> Array:
        """The nearest parameters that are allowed."""
        return np.append(theta[:-1], np.clip(theta[-1], *self.shapes))

    def outside(self, theta: Array) -> float:
        """The distance to them."""
        return float(max(self.shapes[0] - theta[-1], theta[-1] - self.shapes[1], 0))


class Symmetric(Family):
    @abstractmethod
    def _beyond(self, theta: Array, mass: Array) -> Array:
        """The point with ``mass <= 1/2`` above it, at position 0 and scale 1."""

    @abstractmethod
    def _moment(self, theta: Array, u: float) -> float:
        """``E[U; U > u]``, at position 0 and scale 1."""

    def quantile(self, theta: Array, z: Array) -> Array:
        mass = np.maximum(special.ndtr(-np.abs(z)), 1e-100)
        return theta[0] + np.exp(theta[1]) * np.sign(z) * self._beyond(theta, mass)

    def cvar(self, theta: Array, rho: float) -> float:
        edge = float(self._beyond(theta, np.array(max(min(rho, 1 - rho), 1e-100))))
        return float(theta[0] + np.exp(theta[1]) * self._moment(theta, edge) / rho)

    def describe(self, theta: Array) -> dict[str, float]:
        return {"loc": theta[0], "scale": np.exp(theta[1])}


class Normal(Symmetric):
    def start(self, x: Array) -> list[float]:
        return [x.mean(), np.log(x.std())]

    def log_likelihood(self, theta: Array, x: Array) -> float:
        return float(-np.sum((x - theta[0]) ** 2) / np.exp(2 * theta[1]) / 2 - len(x) * theta[1])

    def scores(self, theta: Array, x: Array) -> Array:
        u = (x - theta[0]) / np.exp(theta[1])
        return np.array([u / np.exp(theta[1]), u**2 - 1])

    def _beyond(self, theta: Array, mass: Array) -> Array:
        return -special.ndtri(mass)

    def _moment(self, theta: Array, u: float) -> float:
        return math.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


class StudentT(Symmetric):
    """The shape is ``1 / df``, so that the normal law is an ordinary edge of the family."""

    shapes = (1e-5, 2.0)

    def start(self, x: Array) -> list[float]:
        return [0, 0.3, 0.2]

    def log_likelihood(self, theta: Array, x: Array) -> float:
        u, df = (x - theta[0]) / np.exp(theta[1]), 1 / theta[2]
        constant = theta[1] + np.log(df) / 2 + special.betaln(0.5, df / 2)
        return float(-(df + 1) / 2 * np.log1p(u**2 / df).sum() - len(x) * constant)

    def scores(self, theta: Array, x: Array) -> Array:
        u, df = (x - theta[0]) / np.exp(theta[1]), 1 / theta[2]
        pull = (df + 1) * u / (df + u**2)
        constant = special.psi((df + 1) / 2) - special.psi(df / 2)
        by_df = (constant - np.log1p(u**2 / df) + (pull * u - 1) / df) / 2
        return np.array([pull / np.exp(theta[1]), pull * u - 1, -(df**2) * by_df])

    def _beyond(self, theta: Array, mass: Array) -> Array:
        return -special.stdtrit(1 / theta[2], mass)

    def _moment(self, theta: Array, u: float) -> float:
        df = 1 / theta[2]
        if df <= 1:
            return math.inf
        kernel = math.exp((1 - df) * math.log(math.hypot(1, u / math.sqrt(df))))
        return float(math.sqrt(df) / (df - 1) / special.beta(0.5, df / 2) * kernel)

    def describe(self, theta: Array) -> dict[str, float]:
        return {"df": 1 / theta[2]} | super().describe(theta)


class DoubleWeibull(Symmetric):
    """The density has a pole or a zero at the centre, which would mislead the likelihood.

    So the position is the mean, and a value that is ``near`` it counts only as being near.
    """

    shapes = (0.1, 50.0)
    near = 0.3

    def start(self, x: Array) -> list[float]:
        return [x.mean(), 0.3, 1]

    def log_likelihood(self, theta: Array, x: Array) -> float:
        distances, shape = np.abs(x - x.mean()), theta[2]
        logs = shape * (np.log(distances[distances > self.near]) - theta[1])
        far = np.sum(np.log(shape) + logs - np.exp(np.minimum(logs, 100)))
        inner = np.log(-np.expm1(-((self.near / np.exp(theta[1])) ** shape)) + 1e-300)
        position = len(x) * (theta[0] - x.mean()) ** 2 / x.var() / 2
        return float(far + (len(x) - len(logs)) * inner - position)

    def scores(self, theta: Array, x: Array) -> Array:
        distances, scale, shape = np.abs(x - theta[0]), np.exp(theta[1]), theta[2]
        u, far = np.maximum(distances, self.near) / scale, distances > self.near
        pull = np.where(far, u**shape - 1, -1 / special.exprel((self.near / scale) ** shape))
        variance = scale**2 * special.gamma(1 + 2 / shape)
        return np.array([(x - theta[0]) / variance, shape * pull, far / shape - np.log(u) * pull])

    def _beyond(self, theta: Array, mass: Array) -> Array:
        return (-np.log(2 * mass)) ** (1 / theta[2])

    def _moment(self, theta: Array, u: float) -> float:
        order = 1 + 1 / theta[2]
        return float(special.gamma(order) * special.gammaincc(order, u ** theta[2]) / 2)

    def describe(self, theta: Array) -> dict[str, float]:
        return {"c": theta[2]} | super().describe(theta)


@dataclass(frozen=True)
class ParetoTail(Family):
    """The data's own quantiles below 0, and a generalised Pareto law above it.

    ``P(X > x) = mass (1 + shape x / scale) ** (-1 / shape)`` for ``x > 0``.
    The position is the log of the mass above 0.
    """

    body: Array  # evenly spaced quantiles of the values at or below 0
    shapes = (-0.45, 3.0)  # at -1/2 the information becomes infinite

    def start(self, x: Array) -> list[float]:
        return [np.log(np.mean(x > 0)) - 0.1, 0.3, 0.1]

    def log_likelihood(self, theta: Array, x: Array) -> float:
        u, shape = x[x > 0] / np.exp(theta[1]), theta[2] or 1e-12
        if theta[0] >= 0 or shape * u.max() <= -1:
            return -math.inf
        count = len(u) * (theta[0] - theta[1]) + (len(x) - len(u)) * np.log(-np.expm1(theta[0]))
        return float(count - (1 + 1 / shape) * np.log1p(shape * u).sum())

    def scores(self, theta: Array, x: Array) -> Array:
        mass, u = np.exp(theta[0]), np.maximum(x, 0) / np.exp(theta[1])
        shape = math.copysign(max(abs(theta[2]), 1e-5), theta[2])
        if shape < 0:  # a new value can lie beyond the law's end
            u = np.minimum(u, -0.999 / shape)
        pull = (1 + shape) * u / (1 + shape * u)
        by_shape = np.log1p(shape * u) / shape**2 - pull / shape
        return np.array([((x > 0) - mass) / (1 - mass), (pull - 1) * (x > 0), by_shape])

    def quantile(self, theta: Array, z: Array) -> Array:
        depth = np.clip(theta[0] - special.log_ndtr(-z), 0, 200)
        ranks = np.linspace(0, -np.expm1(theta[0]), len(self.body))
        below = np.interp(special.ndtr(z), ranks, self.body)
        return below + np.exp(theta[1]) * depth * special.exprel(theta[2] * depth)

    def cvar(self, theta: Array, rho: float) -> float:
        start = float(self.quantile(theta, -special.ndtri(rho)))
        return float((start + np.exp(theta[1])) / (1 - theta[2])) if theta[2] < 1 else math.inf

    def describe(self, theta: Array) -> dict[str, float]:
        return {"c": theta[2], "loc": 0.0, "scale": np.exp(theta[1]), "mass": np.exp(theta[0])}
