"""Tapes: all the standard normals of an episode, laid out so that a sampler can steer them.

A tape has a row for each step, after a row 0 for the reset, and a column for each draw in it. So
one extra draw does not shift the later ones. Each value is a hash of the seed and of its place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from rsrl.core.checks import Array

TAPED = 2**48  # a seed from here to its double names a tape; any other goes to ``reset(seed=...)``
RESET_DRAWS = "reset draws"  # the part of a scenario that an environment does not declare
AHEAD = 2048  # values to compute in one go, for NumPy's cost per call to be small beside theirs
MOST_ROWS_AHEAD = 64
Branches = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Tapes:
    """What fixes some episodes besides the policy, a row each.

    Attributes:
        scenarios: the normals drawn once: the declared parts, and then the reset's own draws.
        seeds: of the white noise.
        starts, windows: from the row ``start`` on, these normals take the place of the seed's.
            NaN leaves one as it is.
        branches: pairs ``(step, seed)``: after that step, the noise is that of this seed.
        scale: multiplies the white noise.
    """

    scenarios: Array
    seeds: Array
    starts: Array
    windows: Array
    branches: Array
    scale: float = 1.0

    @classmethod
    def of(
        cls,
        scenarios: Array,
        seeds: Array,
        starts: Array | int = 1,
        windows: Array | None = None,
    ) -> Self:
        n = len(seeds)
        branches = np.empty(n, object)
        branches.fill(())
        windows = np.zeros((n, 0, 0)) if windows is None else windows
        return cls(scenarios, seeds, np.broadcast_to(starts, n), windows, branches)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        _, rows, columns = np.max([x.windows.shape for x in parts], axis=0)
        windows = np.full((sum(map(len, parts)), rows, columns), np.nan)
        for part, end in zip(parts, np.cumsum([len(x) for x in parts]), strict=True):
            _, height, width = part.windows.shape
            windows[end - len(part) : end, :height, :width] = part.windows
        names = "scenarios", "seeds", "starts", "branches"
        joined = {name: np.concatenate([getattr(x, name) for x in parts]) for name in names}
        return cls(**joined, windows=windows, scale=parts[0].scale)

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, **{k: x[rows] for k, x in vars(self).items() if k != "scale"})

    @property
    def taped(self) -> bool:
        return bool(self.seeds[0] // TAPED == 1)

    @property
    def policy_seeds(self) -> Array:
        """The seeds of a policy's own noise, which is never steered."""
        return self.seeds - TAPED * self.taped

    @property
    def steered(self) -> Array:
        """Which ones take more than their scenario and their seed to replay."""
        return ~np.isnan(self.windows).all(axis=(1, 2)) | self.branches.astype(bool)

    def scaled(self, scale: float) -> Self:
        return replace(self, scenarios=scale * self.scenarios, scale=scale)

    def noise(self, firsts: Array | int, count: int, columns: range) -> Array:
        """``count`` rows of each tape from its first, before ``scale``: (tapes, count, columns)."""
        rows = np.reshape(firsts, (-1, 1)) + np.arange(count)
        values = _hashed(self.seeds[:, None], rows, columns)
        for i in np.flatnonzero(self.branches.astype(bool)):
            own = rows[i if len(rows) > 1 else 0]
            steps, seeds = np.array([(-1, self.seeds[i]), *self.branches[i]]).T
            values[i] = _hashed(seeds[np.searchsorted(steps[1:], own)], own, columns)
        return self.overlaid(values, np.arange(len(self)), rows, columns)

    def overlaid(self, values: Array, ids: Array, rows: Array, columns: range) -> Array:
        """These tapes' values at these rows and columns, with the windows' in place."""
        windows = self.windows[:, :, columns.start : columns.stop]
        if windows.size:
            places = rows - self.starts[ids, None]
            tape, row = np.nonzero((places >= 0) & (places < windows.shape[1]))
            given, own = windows[ids[tape], places[tape, row]], values[:, :, : windows.shape[2]]
            own[tape, row] = np.where(np.isnan(given), own[tape, row], given)
        return values


class Reader:
    """Gives a back end the noise of the step under way, while episodes run in lockstep.

    Attributes:
        step: the row to read; the rollout moves it on.
        seeds: those in force, which a branch changes.
    """

    def __init__(self, tapes: Tapes) -> None:
        self._tapes, self.seeds, self.step = tapes, tapes.seeds, 0
        self._blocks: dict[range, tuple[int, Array]] = {}

    def read(self, ids: Array, columns: range) -> Array:
        """This step's normals for the episodes still running: (ids, columns)."""
        first, block = self._blocks.get(columns, (0, np.zeros(0)))
        if self.step < first + len(block):
            return block[self.step - first].take(ids, axis=0)
        count = min(AHEAD // (len(ids) * len(columns) or 1) + 1, MOST_ROWS_AHEAD)
        values = self.ahead(ids, count, columns)
        if count > 1:
            block = np.empty((count, len(self.seeds), len(columns)))
            block[:, ids] = values.swapaxes(0, 1)
            self._blocks[columns] = self.step, block
        return values[:, 0]

    def read_one(self, episode: int, columns: range) -> Array:
        return self.ahead(np.array([episode]), 1, columns)[0, 0]

    def branch(self, rows: Array, seeds: Array) -> None:
        """Go on with these rows, under these seeds; where one is negative, under its old one."""
        if self._tapes.windows.size:
            self._tapes = self._tapes[rows]
        self.seeds, self._blocks = np.where(seeds < 0, self.seeds[rows], seeds), {}

    def ahead(self, ids: Array, count: int, columns: range) -> Array:
        """The normals of ``count`` steps from this one on: (ids, count, columns)."""
        rows = self.step + np.arange(count)[None]
        values = _hashed(self.seeds[ids, None], rows, columns)
        return self._tapes.scale * self._tapes.overlaid(values, ids, rows, columns)


def _hashed(seeds: Array, rows: Array, columns: range) -> Array:
    """A standard normal for each seed, row and column: SplitMix64 (Steele, Lea and Flood, 2014)."""
    places = (rows[..., None] << 32) + np.arange(columns.start, columns.stop)
    gamma = np.uint64(0x9E3779B97F4A7C15)
    bits = _mix(_mix(seeds.astype(np.uint64) * gamma)[..., None] + places.astype(np.uint64) * gamma)
    return ndtri(((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)


def _mix(x: Array) -> Array:
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
