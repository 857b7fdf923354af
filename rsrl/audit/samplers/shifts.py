"""Mixtures of shifts, fitted to bad episodes by cross-entropy: at fixed steps, or at any time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp

from rsrl.audit.samplers.base import fresh_seeds, rounded
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.layout import Layout
from rsrl.risk.sample import effective_size
from rsrl.risk.sampling import proposal
from rsrl.risk.sampling.modes import fit_modes, tempered

DEFENSIVE = 0.01  # a proposal's own plain share; the mixture that holds it has the real one
WINDOW_DRAWS, SHORTEST_WINDOW, LONGEST_WINDOW = 192, 8, 128
WIDEST = 32  # columns; a step's further draws are left as they are
COMPONENTS = 8
ENOUGH = 100  # effective failures; the weights of fewer are flattened
ALIGNMENTS, DELAY = 2, 3.0  # tries at moving the windows, and by how many steps, typically
LAGS = 0, 1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 128  # the edges of spans of steps before a failure
ANY_TIME = 0.2  # the least share of gusts that come at a uniform time, whenever failures were seen
NEGLIGIBLE = 0.05  # the squared length of a shift that changes a weight by a few percent
STEPS_AT_ONCE = 20_000
LARGEST_LOG = 600.0  # its exponential is finite, and no weight that small matters


@dataclass(frozen=True)
class Shifts:
    """Normals with shifted means, on the scenario and on a short episode's noise."""

    layout: Layout
    mixture: proposal.Proposal

    @classmethod
    def fit(cls, layout: Layout, tapes: Tapes, weights: Array, rng: np.random.Generator) -> Self:
        mixture = fit_modes(layout.vectors(tapes), weights, rng)
        return cls(layout, replace(mixture, defensive=DEFENSIVE))

    def stretched(self, factor: float) -> Self:
        return replace(self, mixture=replace(self.mixture, means=factor * self.mixture.means))

    def draw(self, expected: float, rng: np.random.Generator) -> Tapes:
        vectors, _ = self.mixture.draw(rounded(expected, rng), rng)
        return self.layout.tapes(vectors, fresh_seeds(len(vectors), rng))

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        weights = self.mixture.weights(self.layout.vectors(tapes))
        return 1 / np.maximum(weights, np.exp(-LARGEST_LOG))


@dataclass(frozen=True)
class Gusts:
    """Shifts of the noise over a window of steps that ends at a random time, and of the scenario.

    ``q / p = sum_k share_k sum_s P(s) exp(m_ks . x - |m_ks|^2 / 2)``, where ``m_ks`` is shift ``k``
    placed to end at step ``s``, and ``x`` holds the draws that the episode used. After Au and
    Beck, "First excursion probabilities for linear systems by very efficient importance sampling".

    Attributes:
        scenarios, windows: each component's shifts: (k, dim) and (k, steps, columns).
        ends: ``P(s)``, from step 1.
    """

    layout: Layout
    scenarios: Array
    windows: Array
    shares: Array
    ends: Array

    @classmethod
    def fit(
        cls,
        layout: Layout,
        tapes: Tapes,
        failed_at: Array,
        weights: Array,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> "Gusts":
        """Fit to failures in episodes of this shape: their most steps, and a step's most draws.

        A fall comes an uncertain time after its cause. So windows first end at the failures, and
        then nearby, where the last fit would put them, for as long as that sharpens the shifts.
        """
        steps, width = shape[0], min(shape[1], WIDEST)
        height = min(steps, int(np.clip(WINDOW_DRAWS // width, SHORTEST_WINDOW, LONGEST_WINDOW)))
        weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights)))

        def ending_at(ends: Array) -> Gusts:
            noise = noise_before(tapes, ends, failed_at, height, width)
            return cls(
                layout, *_components(tapes.scenarios, noise, weights), _times(ends, weights, steps)
            )

        best = ending_at(failed_at)
        for _ in range(ALIGNMENTS):
            delays = np.abs(np.arange(1, steps + 1) - failed_at[:, None]) / DELAY
            logs = best._logs(tapes, failed_at) - delays + rng.gumbel(size=delays.shape)
            if (moved := ending_at(1 + np.argmax(logs, axis=1))).strength <= best.strength:
                break
            best = moved
        return best

    @property
    def strength(self) -> float:
        """The mean squared length of the windows' shifts."""
        return float(self.shares @ np.sum(self.windows**2, axis=(1, 2)))

    def stretched(self, factor: float) -> Self:
        return replace(self, scenarios=factor * self.scenarios, windows=factor * self.windows)

    def draw(self, expected: float, rng: np.random.Generator) -> Tapes:
        n, height = rounded(expected, rng), self.windows.shape[1]
        kinds = rng.choice(len(self.shares), n, p=self.shares)
        firsts = rng.choice(len(self.ends), n, p=self.ends) + 2 - height
        starts = np.maximum(firsts, 1)  # the part that would lie before the first step is cut
        padded = np.concatenate([self.windows, np.zeros_like(self.windows)], axis=1)
        means = padded[kinds[:, None], (starts - firsts)[:, None] + np.arange(height)]
        seeds = self.layout.seeds(fresh_seeds(n, rng))
        return Tapes.of(rng.normal(self.scenarios[kinds]), seeds, starts, rng.normal(means))

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        return np.exp(np.minimum(logsumexp(self._logs(tapes, steps), axis=1), LARGEST_LOG))

    def _logs(self, tapes: Tapes, steps: Array) -> Array:
        """The log of each end's term in ``q / p``: (tapes, ends)."""
        (kinds, height, width), count = self.windows.shape, len(self.ends)
        # A last column, 1 on the steps that were taken, carries the -|m|^2 / 2.
        halves = -0.5 * np.sum(self.windows**2, axis=2, keepdims=True)
        kernel = np.concatenate([self.windows, halves], axis=2).reshape(kinds, -1)
        priors = tapes.scenarios @ self.scenarios.T - 0.5 * np.sum(self.scenarios**2, axis=1)
        priors += np.log(self.shares)
        logs = np.empty((len(tapes), count))
        for first in range(0, len(tapes), size := STEPS_AT_ONCE // count + 1):
            rows = slice(first, first + size)
            used = np.zeros((len(steps[rows]), height - 1 + count, width + 1))
            used[:, height - 1 :, :width] = tapes[rows].noise(1, count, range(width))
            used[:, height - 1 :, width] = 1
            used[:, height - 1 :][np.arange(count) >= steps[rows, None]] = 0
            windows = sliding_window_view(used.reshape(len(used), -1), kernel.shape[1], axis=1)
            terms = np.ascontiguousarray(windows[:, :: width + 1]) @ kernel.T + priors[rows, None]
            logs[rows] = np.logaddexp.reduce(terms, axis=2)
        return logs + np.log(self.ends)


def noise_before(tapes: Tapes, ends: Array, last: Array, height: int, width: int) -> Array:
    """The noise of the steps up to each end, and 0 before the first step and after the last."""
    rows = (ends - height + 1)[:, None] + np.arange(height)
    noise = tapes.noise(rows[:, 0], height, range(width))
    return noise * ((rows >= 1) & (rows <= last[:, None]))[:, :, None]


def _components(scenarios: Array, noise: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The shifts of the scenario and of the window, and their shares.

    Components are told apart by the noise's sums over spans that widen with the lag. Those are
    few, so a few dozen failures will do. Finer detail is added as far as it stands out from noise.
    """
    n, height, width = noise.shape
    spans = np.searchsorted(LAGS, np.arange(height)[::-1], side="right")
    basis = np.kron(spans[:, None] == np.unique(spans), np.eye(width))
    basis /= np.linalg.norm(basis, axis=0)
    coarse = noise.reshape(n, -1) @ basis
    points, flatter = np.hstack([scenarios, coarse]), tempered(weights, ENOUGH)
    fit = proposal.Proposal.fit(points, flatter, COMPONENTS)
    members = fit.responsibilities(points)
    detail = proposal.centres(noise.reshape(n, -1) - coarse @ basis.T, flatter[:, None] * members)
    own, sums = np.hsplit(fit.means, [scenarios.shape[1]])
    means = np.hstack([own, sums @ basis.T + detail])
    # Flatter weights and shrinkage find the direction. The true weights say how far to go.
    members *= weights[:, None]
    reach = np.sum(members * (np.hstack([scenarios, noise.reshape(n, -1)]) @ means.T), axis=0)
    means *= np.clip(reach / (members.sum(axis=0) * np.sum(means**2, axis=1) + 1e-300), 0, 1.3)[
        :, None
    ]
    own, windows = np.hsplit(means, [scenarios.shape[1]])
    return own, _trimmed(windows.reshape(-1, height, width)), fit.shares


def _trimmed(windows: Array) -> Array:
    """Without the first steps, as far as nothing is shifted there."""
    lengths = np.cumsum(np.sum(windows**2, axis=2), axis=1).max(axis=0)
    return windows[:, min(int(np.searchsorted(lengths, NEGLIGIBLE)), len(lengths) - 1) :]


def _times(ends: Array, weights: Array, steps: int) -> Array:
    """A smoothed law of these steps, by Silverman's rule."""
    spread, count = np.sqrt(np.cov(ends, aweights=weights, bias=True)), effective_size(weights)
    bandwidth, uniform = max(1.06 * spread * count**-0.2, 0.5), max(ANY_TIME, 10 / (10 + count))
    counts = gaussian_filter1d(np.bincount(ends - 1, weights, steps), bandwidth)
    return (1 - uniform) * counts / counts.sum() + uniform / len(counts)
