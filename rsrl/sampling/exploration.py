"""Proposals that need no failure to start from: one extreme draw, and a lasting bias.

Scaling all the noise finds the failure that is easiest to force. These try each source by itself,
at the true noise and with exact weights, so that an easy cause does not hide a likelier one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.sampling.config import FITS, ShiftConfig
from rsrl.sampling.mixture import rounded, sum_of_exponentials
from rsrl.sampling.space import Examples, Normals, Space


@dataclass(frozen=True)
class SingleDraws:
    """One draw, at a random step if it is noise, comes from far out in one of its tails.

    Attributes:
        tails: the masses of those tails, two to each power of ten.
        odds: the chance of each column, side and tail. The scenario's columns come first.
    """

    space: Space
    tails: Array
    odds: Array

    @classmethod
    def uniform(cls, space: Space, config: ShiftConfig) -> Self:
        """Every source is as likely as another, however often it draws."""
        tails, groups = np.logspace(-1, -config.deepest, 2 * config.deepest - 1), _groups(space)
        odds = np.ones((len(groups), 2, len(tails))) / np.bincount(groups)[groups, None, None]
        return cls(space, tails, odds / odds.sum())

    @classmethod
    def fit(cls, space: Space, examples: Examples, config: ShiftConfig) -> Self:
        """Fit the odds by expectation-maximisation, beside a share that no single draw explains."""
        start = cls.uniform(space, config)
        counts = sparse.vstack([*map(start._counts, space.normals(*examples[:2]))]).tocsr()
        odds, unexplained = start.odds / 2, 0.5
        for _ in range(FITS.iterations):
            pulls = examples.weights / (counts @ start._heights(odds) + unexplained)
            within = np.cumsum((pulls @ counts).reshape(odds.shape)[..., ::-1], axis=2)[..., ::-1]
            odds, unexplained = odds * within / start.tails, unexplained * pulls.sum()
        if not odds.any():
            return start
        # Examples show few of a source's occurrences, and seldom the very edge of a region.
        groups = _groups(space)
        pooled = np.zeros((groups.max() + 1, *odds.shape[1:]))
        np.add.at(pooled, groups, odds)
        odds = (odds + (pooled / np.bincount(groups)[:, None, None])[groups]) / 2
        for depth in reversed(range(len(start.tails) - 1)):
            odds[..., depth] += 2 * config.exploring * odds[..., depth + 1]
        odds = (1 - config.exploring) * odds / odds.sum() + config.exploring * start.odds
        return replace(start, odds=odds)

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        n, own = rounded(expected, rng), self.space
        chosen = rng.choice(self.odds.size, n, p=self.odds.ravel())
        columns, sides, depths = np.unravel_index(chosen, self.odds.shape)
        values = (1 - 2 * sides) * ndtri(self.tails[depths] * (1 - rng.random(n)))
        tapes, windows = space.tapes(n, rng), np.full((n, 1, own.width), np.nan)
        early = columns < own.dim
        tapes.scenarios[early, columns[early]] = values[early]
        windows[~early, 0, columns[~early] - own.dim] = values[~early]
        return replace(
            tapes, starts=own.first_row + rng.integers(own.rows, size=n), windows=windows
        )

    def ratios(self, normals: Normals) -> Array:
        unused = np.maximum(1 - normals.used / self.space.rows, 0)
        of_noise = self.odds[self.space.dim :].sum()
        return self._counts(normals) @ self._heights(self.odds) + unused * of_noise

    def _heights(self, odds: Array) -> Array:
        """What a draw adds to ``q / p``, by its column, its side and its deepest tail."""
        return np.cumsum(odds / self.tails, axis=2).ravel()

    def _counts(self, normals: Normals) -> sparse.csr_array:
        """For each episode, its draws in each of those cells, over how many might be chosen."""
        own, edges, entries = self.space, -ndtri(self.tails), []
        blocks = [(normals.scenarios[:, None, : own.dim], 0)]
        if own.width:
            blocks.append((normals.noise[:, : own.rows, : own.width], own.dim))
        for block, first in blocks:
            episodes, rows, columns = np.nonzero(np.abs(block) > edges[0])
            values = block[episodes, rows, columns]
            cell = (
                first + columns,
                (values > 0).astype(int),
                np.searchsorted(edges, abs(values)) - 1,
            )
            cells = np.ravel_multi_index(cell, self.odds.shape)
            entries.append((np.full(len(cells), 1 / block.shape[1]), episodes, cells))
        counts, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((counts, tuple(places)), (len(normals.used), self.odds.size))


@dataclass(frozen=True)
class Biases:
    """One column of the noise is offset throughout the episode.

    It finds slow drifts, and runs of choices, which raised noise makes no likelier.

    Attributes:
        odds: the chance of each column.
        offsets: equally likely.
    """

    space: Space
    odds: Array
    offsets: Array

    @classmethod
    def uniform(cls, space: Space) -> Self:
        """Offsets halve from two deviations to what moves an episode's whole sum by about two."""
        groups = _groups(space)[space.dim :]
        odds = 1 / np.bincount(groups)[groups]
        sizes = 2 * 0.5 ** np.arange(np.log2(space.rows) / 2 + 0.5)
        return cls(space, odds / odds.sum(), np.append(sizes, -sizes))

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        n = rounded(expected, rng)
        offsets = np.zeros((n, len(self.odds)))
        offsets[np.arange(n), rng.choice(len(self.odds), n, p=self.odds)] = rng.choice(
            self.offsets, n
        )
        return replace(space.tapes(n, rng), offsets=offsets)

    def ratios(self, normals: Normals) -> Array:
        sums = normals.sums[:, : len(self.odds), None]
        logs = sums * self.offsets - normals.used[:, None, None] * self.offsets**2 / 2
        return sum_of_exponentials(logs + np.log(self.odds / len(self.offsets))[:, None])


def _groups(space: Space) -> Array:
    return np.unique(space.sources.groups()[: space.dim + space.width], return_inverse=True)[1]
