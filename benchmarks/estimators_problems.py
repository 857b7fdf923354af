"""Losses of standard normals whose tails are known, in closed form or by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate, optimize, special, stats

sf = stats.norm.sf


@dataclass(frozen=True)
class Problem:
    """``survival(t)`` is ``P(loss > t)``. ``atoms`` lists a discrete loss's values."""

    name: str
    dim: int
    loss: Callable
    survival: Callable
    rho: float = 1e-6
    easy: bool = False
    atoms: tuple[float, ...] = ()
    scale: float = 1.0  # the estimator sees offset + scale * loss
    offset: float = 0.0

    def __call__(self, z):
        return self.offset + self.scale * self.loss(z)

    def unscaled(self, value):
        return (value - self.offset) / self.scale

    def quantile(self, mass):
        if self.atoms:
            return next(t for t in self.atoms if self.survival(t) <= mass)
        high = 1.0
        while self.survival(high) > mass:
            high *= 2
        return optimize.brentq(lambda t: self.survival(t) / mass - 1, -10, high, xtol=1e-12)

    @cached_property
    def value_at_risk(self):
        return self.quantile(self.rho)

    @cached_property
    def cvar(self):
        """``VaR + (the integral of the survival function beyond it) / rho``."""
        start = self.value_at_risk
        if self.atoms:
            steps = np.array([t for t in self.atoms if t >= start])
            return start + np.diff(steps) @ [self.survival(t) for t in steps[:-1]] / self.rho
        unit = self.quantile(self.rho / 3) - start
        area = integrate.quad(lambda u: self.survival(start + unit * u) / self.rho, 0, np.inf)[0]
        return start + unit * area


def diagonal(z):
    """A standard normal to which every input adds equally."""
    return z.sum(axis=1) / np.sqrt(z.shape[1])


def any_of(*masses):
    """The probability that at least one of some independent events happens."""
    with np.errstate(divide="ignore"):
        return -np.expm1(sum(np.log1p(-min(mass, 1.0)) for mass in masses))


def marginal(name, law, **options):
    return Problem(name, 1, lambda z: law.isf(sf(z[:, 0])), law.sf, **options)


def four_branches(z):
    u, v = (z[:, 0] + z[:, 1]) / np.sqrt(2), (z[:, 0] - z[:, 1]) / np.sqrt(2)
    return np.max([u, -u - 0.15, v - 0.3, -v - 0.45], axis=0)


def parabola_survival(t):
    def given(r):
        return stats.chi2.pdf(r, 9) * sf(t - 0.1 * r)

    return integrate.quad(given, 0, 200, epsabs=0, points=[10, 30, 60])[0]


def product_survival(t):
    if t <= 0:
        return 0.5  # only a bracket for the root
    return integrate.quad(special.k0, t, np.inf, epsabs=0)[0] / np.pi


PROBLEMS = [
    Problem("linear, 1 input", 1, diagonal, sf, easy=True),
    Problem("linear, 10 inputs", 10, diagonal, sf, easy=True),
    Problem("linear, 100 inputs", 100, diagonal, sf, easy=True),
    Problem("linear, 10 inputs, rho 1e-12", 10, diagonal, sf, rho=1e-12, easy=True),
    marginal("exponential", stats.expon(), easy=True),
    Problem("two-sided", 1, lambda z: abs(z[:, 0]), lambda t: 2 * sf(t), easy=True),
    Problem(
        "two-sided, unequal, 37 inputs",
        37,
        lambda z: np.maximum(diagonal(z), -diagonal(z) - 0.3),
        lambda t: sf(t) + sf(t + 0.3),
        rho=2e-8,
    ),
    Problem(
        "four unequal branches",
        2,
        four_branches,
        lambda t: any_of(sf(t) + sf(t + 0.15), sf(t + 0.3) + sf(t + 0.45)),
    ),
    Problem("maximum of 10", 10, lambda z: z.max(axis=1), lambda t: any_of(*[sf(t)] * 10)),
    Problem(
        "mode hidden at low levels",
        10,
        lambda z: np.maximum(z[:, 0], 5 * z[:, 1] - 19.5),
        lambda t: any_of(sf(t), sf((t + 19.5) / 5)),
    ),
    Problem("sum of 10 squares", 10, lambda z: (z**2).sum(axis=1), stats.chi2(10).sf),
    Problem("product", 2, lambda z: z[:, 0] * z[:, 1], product_survival),
    Problem(
        "paraboloid", 10, lambda z: z[:, 0] + 0.1 * (z[:, 1:] ** 2).sum(axis=1), parabola_survival
    ),
    marginal("Pareto, index 3", stats.pareto(3)),
    Problem("lognormal", 10, lambda z: np.exp(diagonal(z)), stats.lognorm(1).sf),
    marginal("Student t, 4 degrees", stats.t(4)),
    Problem("plateau up to 4", 10, lambda z: np.maximum(diagonal(z), 4), lambda t: sf(t) + (t < 4)),
    Problem(
        "staircase", 10, lambda z: np.floor(diagonal(z)), lambda t: sf(t + 1), atoms=(*range(12),)
    ),
    Problem(
        "0/1 loss",
        10,
        lambda z: 1.0 * (diagonal(z) > 5),
        lambda t: sf(5) * (t < 1),
        atoms=(0, 1),
    ),
    Problem("5 of 1,000 inputs", 1000, lambda z: diagonal(z[:, 3::200]), sf),
    Problem("scaled by 1e-12", 10, diagonal, sf, scale=1e-12),
    Problem("scaled by 1e12", 10, diagonal, sf, scale=1e12),
    Problem("offset by 1e9", 10, diagonal, sf, offset=1e9),
]
