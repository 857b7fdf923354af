"""Mixtures of mean shifts, fitted by cross-entropy: of the scenario, and of a window of noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.risk.sample import effective_size
from rsrl.risk.sampling import proposal
from rsrl.risk.sampling.modes import fit_modes, tempered
from rsrl.sampling.config import ShiftConfig
from rsrl.sampling.mixture import LARGEST_LOG, rounded, sum_of_exponentials
from rsrl.sampling.space import Examples, Normals, Space

# The transform is orthonormal, so standard normals stay standard normals.
_cosines, _values = partial(fft.dct, norm="ortho"), partial(fft.idct, norm="ortho")


@dataclass(frozen=True)
class ScenarioShifts:
    """A normal for each mode of the scenario, which may be wider than the true one.

    Attributes:
        series: columns that the modes see as cosine coefficients. Where a long array is a series
            in time or space, a few of those hold a shift that is faint in each of its values.
    """

    modes: proposal.Proposal
    series: tuple[Array, ...] = ()

    @classmethod
    def fit(
        cls, space: Space, examples: Examples, config: ShiftConfig, rng: np.random.Generator
    ) -> Self:
        z, weights, groups = examples.tapes.scenarios, examples.weights, space.sources.groups()
        long = np.flatnonzero(np.bincount(groups[: space.dim]) >= config.series)
        arrays = (np.flatnonzero(groups == group) for group in long)
        mean = np.average(z, axis=0, weights=tempered(weights, config.enough))
        # The fourth powers of a vector's values add up to more in a basis where it is sparser.
        series = tuple(x for x in arrays if np.sum(_cosines(mean[x]) ** 4) > np.sum(mean[x] ** 4))
        modes = fit_modes(_transformed(z, series, _cosines), weights, rng)
        return cls(replace(modes, defensive=np.exp(-LARGEST_LOG)), series)  # a mixture has its own

    def stretched(self, factor: float) -> Self:
        return replace(self, modes=replace(self.modes, means=factor * self.modes.means))

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        drawn, _ = self.modes.draw(rounded(expected, rng), rng)
        return space.tapes(len(drawn), rng, _transformed(drawn, self.series, _values))

    def ratios(self, normals: Normals) -> Array:
        own = normals.scenarios[:, : self.modes.means.shape[1]]
        weights = self.modes.weights(_transformed(own, self.series, _cosines))
        return 1 / np.maximum(weights, np.exp(-LARGEST_LOG))


@dataclass(frozen=True)
class WindowShifts:
    """Shifts of the noise over a window of steps that ends at a random time, and of the scenario.

    ``q / p = sum_k share_k sum_s P(s) exp(m_ks . x - |m_ks|^2 / 2)``, where ``m_ks`` is shift ``k``
    placed to end at row ``s``, and ``x`` holds the draws that the episode used. After Au and
    Beck, "First excursion probabilities for linear systems by very efficient importance sampling".

    Attributes:
        scenarios, windows: each component's shifts: (k, dim) and (k, steps, columns).
        ends: ``P(s)``, for each row of the noise.
    """

    scenarios: Array
    windows: Array
    shares: Array
    ends: Array

    @classmethod
    def fit(
        cls, space: Space, examples: Examples, config: ShiftConfig, rng: np.random.Generator
    ) -> "WindowShifts":
        """Fit to the noise that came before each example's end.

        A failure comes an uncertain time after its cause. So windows first end at the failures,
        and then nearby, where that fit would put them, if this sharpens the shifts.
        """
        tapes, last, weights = examples
        height = min(space.rows, config.window_values // space.width)
        weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights)))

        def ending_at(ends: Array) -> WindowShifts:
            noise = noise_before(space, tapes, ends, last, height)
            times = _times(ends - space.first_row, weights, space.rows, config.exploring)
            return cls(*_components(tapes.scenarios, noise, weights, config), times)

        first = ending_at(np.maximum(last, space.first_row))
        parts = (first._logs(x).clip(-LARGEST_LOG, LARGEST_LOG) for x in space.normals(tapes, last))
        logs = np.vstack([np.log(np.exp(part).sum(axis=2)) for part in parts])
        steps = space.first_row + np.arange(space.rows)
        logs -= np.abs(steps - last[:, None]) / config.delay
        moved = ending_at(steps[np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)])
        return max(first, moved, key=lambda x: x.shares @ np.sum(x.windows**2, axis=(1, 2)))

    def stretched(self, factor: float) -> Self:
        return replace(self, scenarios=factor * self.scenarios, windows=factor * self.windows)

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        n, height = rounded(expected, rng), self.windows.shape[1]
        kinds = rng.choice(len(self.shares), n, p=self.shares)
        firsts = rng.choice(len(self.ends), n, p=self.ends) + 1 - height
        starts = np.maximum(firsts, 0)  # the part that would lie before the first row is cut
        padded = np.concatenate([self.windows, np.zeros_like(self.windows)], axis=1)
        means = padded[kinds[:, None], (starts - firsts)[:, None] + np.arange(height)]
        tapes = space.tapes(n, rng, rng.normal(self.scenarios[kinds]))
        return replace(tapes, starts=space.first_row + starts, windows=rng.normal(means))

    def ratios(self, normals: Normals) -> Array:
        return sum_of_exponentials(self._logs(normals))

    def _logs(self, normals: Normals) -> Array:
        """The log of each term of ``q / p``: (episodes, ends, components)."""
        (_, height, width), rows = self.windows.shape, len(self.ends)
        # A last column, 1 on the rows that were used, carries the -|m|^2 / 2.
        used = np.arange(rows) < normals.used[:, None]
        noise = np.concatenate([normals.noise[:, :rows, :width], used[:, :, None]], axis=2)
        halves = -0.5 * np.sum(self.windows**2, axis=2, keepdims=True)
        kernels = np.concatenate([self.windows, halves], axis=2)[:, ::-1]
        size = fft.next_fast_len(rows + height - 1, real=True)
        signals, filters = fft.rfft(noise, size, axis=1), fft.rfft(kernels, size, axis=1)
        products = signals.swapaxes(0, 1) @ filters.transpose(1, 2, 0)  # for each frequency
        logs = fft.irfft(products, size, 0)[:rows].swapaxes(0, 1)
        priors = normals.scenarios[:, : self.scenarios.shape[1]] @ self.scenarios.T
        priors += np.log(self.shares) - 0.5 * np.sum(self.scenarios**2, axis=1)
        return logs + priors[:, None] + np.log(self.ends)[:, None]


def noise_before(space: Space, tapes: Tapes, ends: Array, last: Array, height: int) -> Array:
    """The noise of the steps up to each end, and 0 before the first row and after the last."""
    rows = (ends - height + 1)[:, None] + np.arange(height)
    noise = tapes.noise(rows[:, 0], height, range(space.width))
    return noise * ((rows >= space.first_row) & (rows <= last[:, None]))[:, :, None]


def spans(height: int) -> Array:
    """For each lag from 0, which span holds it. Each span is about half as long as its lag."""
    return np.unique(np.rint(np.log1p(np.arange(height)) / np.log(1.5)), return_inverse=True)[1]


def _transformed(z: Array, series: tuple[Array, ...], change: Callable[[Array], Array]) -> Array:
    z = z.copy()
    for columns in series:
        z[:, columns] = change(z[:, columns])
    return z


def _components(
    scenarios: Array, noise: Array, weights: Array, config: ShiftConfig
) -> tuple[Array, Array, Array]:
    """The shifts of the scenario and of the window, and their shares.

    Components are told apart by the noise's sums over spans that widen with the lag. Those are
    few, so a few dozen failures will do. Finer detail is added as far as it stands out from noise.
    """
    n, height, width = noise.shape
    span, noise = spans(height)[::-1], noise.reshape(n, -1)
    basis = np.kron(span[:, None] == np.unique(span), np.eye(width))
    basis /= np.linalg.norm(basis, axis=0)
    coarse = noise @ basis
    points, flatter = np.hstack([scenarios, coarse]), tempered(weights, config.enough)
    fit = proposal.Proposal.fit(points, flatter, config.components)
    members = fit.responsibilities(points)
    detail = proposal.centres(noise - coarse @ basis.T, flatter[:, None] * members)
    own, sums = np.hsplit(fit.means, [scenarios.shape[1]])
    means = np.hstack([own, sums @ basis.T + detail])
    # Flatter weights and shrinkage find the direction. The true weights say how far to go.
    members *= weights[:, None]
    reach = np.sum(members * (np.hstack([scenarios, noise]) @ means.T), axis=0)
    reach /= members.sum(axis=0) * np.sum(means**2, axis=1) + 1e-300
    own, windows = np.hsplit(means * np.clip(reach, 0, 1 / config.stretch)[:, None], [own.shape[1]])
    return own, windows.reshape(-1, height, width), fit.shares


def _times(ends: Array, weights: Array, rows: int, uniform: float) -> Array:
    """A distribution of these rows, smoothed by Scott's rule, with a uniform share."""
    spread = np.sqrt(np.cov(ends, aweights=weights, bias=True))
    bandwidth = max(spread / effective_size(weights) ** (1 / 5), 1e-9)
    counts = gaussian_filter1d(np.bincount(ends, weights, rows), bandwidth)
    return (1 - uniform) * counts / counts.sum() + uniform / rows
