"""The double pendulum from its equations of motion: a quick stand-in for MuJoCo, for tuning.

It has Gymnasium's masses, reward and initial state, and the task's noise. It takes longer
integration steps, and the rail's end is a hard stop. No reported fall rate comes from it.
"""

from types import SimpleNamespace

import numba
import numpy as np
from scipy.special import erf

from rsrl.agents.policies import Policy
from rsrl.agents.rollout import Episodes, Rules

CART, LINK, INERTIA, LENGTH, DAMPING, GEAR = 10.47197551, 4.19873858, 0.15497067, 0.6, 0.05, 500


@numba.njit(fastmath=True, inline="always")
def accelerations(a: float, b: float, v: float, va: float, vb: float, force: float) -> tuple:
    """Of the cart and of the links, whose angles ``a`` and ``b`` are from the vertical."""
    p, q, r = 1.5 * LINK * LENGTH, 0.5 * LINK * LENGTH, 0.5 * LINK * LENGTH**2
    sa, ca, sb, cb = np.sin(a), np.cos(a), np.sin(b), np.cos(b)
    m00, m11, m22 = CART + 2 * LINK, INERTIA + 2.5 * r, INERTIA + 0.5 * r
    m01, m02, m12 = p * ca, q * cb, r * (ca * cb + sa * sb)
    twist = r * (sa * cb - ca * sb)
    f0 = force - DAMPING * v + p * sa * va**2 + q * sb * vb**2
    f1 = 9.81 * p * sa - twist * vb**2 - DAMPING * (2 * va - vb)
    f2 = 9.81 * q * sb + twist * va**2 - DAMPING * (vb - va)
    n11, n12, n22 = m11 - m01**2 / m00, m12 - m01 * m02 / m00, m22 - m02**2 / m00
    g1, g2, det = f1 - m01 * f0 / m00, f2 - m02 * f0 / m00, n11 * n22 - n12**2
    aa, ab = (n22 * g1 - n12 * g2) / det, (n11 * g2 - n12 * g1) / det
    return (f0 - m01 * aa - m02 * ab) / m00, aa, ab


@numba.njit(fastmath=True, inline="always")
def advance(state: tuple, force: float) -> tuple:
    """One control step, and the force of the rail's end."""
    (x, a, b, v, va, vb), h, wall = state, 0.025, 0.0
    for _ in range(2):
        dx = da = db = dv = dva = dvb = 0.0
        ta, tb, tv, tva, tvb = a, b, v, va, vb
        for weight, ahead in ((1.0, h / 2), (2.0, h / 2), (2.0, h), (1.0, 0.0)):
            acc, aa, ab = accelerations(ta, tb, tv, tva, tvb, force)
            dx, da, db = dx + weight * tv, da + weight * tva, db + weight * tvb
            dv, dva, dvb = dv + weight * acc, dva + weight * aa, dvb + weight * ab
            ta, tb = a + ahead * tva, b + ahead * tvb
            tv, tva, tvb = v + ahead * acc, va + ahead * aa, vb + ahead * ab
        x, a, b = x + h / 6 * dx, a + h / 6 * da, b + h / 6 * db
        v, va, vb = v + h / 6 * dv, va + h / 6 * dva, vb + h / 6 * dvb
        if abs(x) > 0.99 and x * v > 0:
            wall, v, va, vb = -10.0 * np.sign(x), 0.0, va + 2.1 * v, vb - 0.7 * v
    return (x, a, b, v, va, vb), wall


@numba.njit(fastmath=True, cache=True)
def episodes(
    weights: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    starts: np.ndarray,
    gains: np.ndarray,
    white: np.ndarray,
) -> tuple:
    n, horizon = len(weights), white.shape[1]
    returns, steps, danger = np.zeros(n), np.zeros(n, np.int64), np.full(n, -1.0)
    totals, squares = np.zeros((n, 9)), np.zeros((n, 9))
    for i in range(n):
        x, a, b, v, va, vb = starts[i]
        b, vb, wall, noise = a + b, va + vb, 0.0, white[i % len(white)]
        while steps[i] < horizon and danger[i] < 0:
            seen = x, np.sin(a), np.sin(b - a), np.cos(a), np.cos(b - a), v, va, vb - va, wall
            action = weights[i, 9] if weights.shape[1] > 9 else 0.0
            for j in range(9):
                deviation = min(max(seen[j], -10), 10) + 0.005 * noise[steps[i], j] - mean[j]
                totals[i, j] += deviation
                squares[i, j] += deviation**2
                action += weights[i, j] * deviation / scale[j]
            action = gains[i] * min(max(action, -1), 1) + 0.03 * noise[steps[i], 9]
            force = GEAR * min(max(action, -1), 1)
            (x, a, b, v, va, vb), wall = advance((x, a, b, v, va, vb), force)
            tip, height = x + LENGTH * (np.sin(a) + np.sin(b)), LENGTH * (np.cos(a) + np.cos(b))
            cost = 0.01 * tip**2 + (height - 2) ** 2 + 1e-3 * va**2 + 5e-3 * (vb - va) ** 2
            returns[i] += 10 * (height > 1) - cost
            danger[i] = max(danger[i], 1 - height)
            steps[i] += 1
    return returns, steps, danger, totals, squares


class ModelSimulator:
    """Takes the place of an agent's simulator."""

    batch = SimpleNamespace(survival_bonus=0.0)

    def run(
        self, policy: Policy, parameters: np.ndarray, z: np.ndarray, seeds: np.ndarray, rules: Rules
    ) -> Episodes:
        shape = len(np.unique(seeds)), rules.horizon or 200, 10
        white = np.random.default_rng(seeds[0]).standard_normal(shape, np.float32)
        starts = 0.1 * np.hstack([erf(z[:, :3] / np.sqrt(2)), z[:, 3:6]])
        moments = policy.moments.mean, policy.moments.scale
        gains = np.exp(0.2 * z[:, 6])
        returns, steps, danger, *sums = episodes(parameters, *moments, starts, gains, white)
        fell, diverged = danger >= 0, np.zeros(len(z), bool)
        return Episodes(returns, returns, steps, fell, fell, diverged, danger, *sums, {})

    def rest(self) -> None:
        pass
