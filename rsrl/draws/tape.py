"""Tapes: all the standard normals of an episode, laid out so that a sampler can steer them.

A tape has a row for each step, after a row 0 for the reset, and a column for each address that
its ``Sources`` list. Each value is a hash of the seed, the row and the address.

A tape with no ``Sources`` is positional: a column is a draw's position within its step. Training
and the records of earlier releases use those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import ndtri

from rsrl.core.checks import Array, Info
from rsrl.draws.sources import Sources

# The next 2**48 seeds from each of these name a tape. Any other seed goes to ``reset(seed=...)``.
TAPED, ADDRESSED = 2**48, 2**49
RESET_DRAWS = "reset draws"  # the part of a scenario that an environment does not declare
AHEAD = 2048  # values to compute in one go, for NumPy's cost per call to be small beside theirs
MOST_ROWS_AHEAD = 64
_GAMMA, _BITS = 0x9E3779B97F4A7C15, 2**64 - 1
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
        offsets: added to the leading columns of the seed's noise, in every row.
        scale: multiplies the white noise.
        sources: the addresses of the columns, if the seeds are from ``ADDRESSED`` on.
        repeats_noise: a noise wrapper that is stepped twice in a step adds the same noise twice,
            as it did in the releases whose records are positional.
        scripts: in an experiment, each episode's ``Script``. Such tapes are never joined or saved.
    """

    scenarios: Array
    seeds: Array
    starts: Array
    windows: Array
    branches: Array
    offsets: Array
    scale: float = 1.0
    sources: Sources | None = None
    repeats_noise: bool = False
    scripts: Array | None = None

    @classmethod
    def of(
        cls,
        scenarios: Array,
        seeds: Array,
        starts: Array | int = 1,
        windows: Array | None = None,
        sources: Sources | None = None,
    ) -> Self:
        n = len(seeds)
        branches = np.empty(n, object)
        branches.fill(())
        windows = np.zeros((n, 0, 0)) if windows is None else windows
        starts = np.broadcast_to(starts, n)
        return cls(scenarios, seeds, starts, windows, branches, np.zeros((n, 0)), 1.0, sources)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts' tables, if they differ, must be stages in the growth of one."""
        tables = [part.sources for part in parts if part.sources]
        sources = max(tables, key=lambda x: len(x.reset) + len(x.step), default=None)
        parts = [part.under(sources) for part in parts]
        names = "scenarios", "seeds", "starts", "branches"
        return cls(
            **{name: np.concatenate([getattr(x, name) for x in parts]) for name in names},
            windows=_padded([part.windows for part in parts], np.nan),
            offsets=_padded([part.offsets for part in parts], 0.0),
            scale=parts[0].scale,
            sources=sources,
            repeats_noise=parts[0].repeats_noise,
        )

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, rows: Array | slice) -> Self:
        columns: Info = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **columns)

    def under(self, sources: Sources | None) -> Self:
        """The same episodes, with the columns of a table that has grown since."""
        if self.sources is None or sources is None or sources is self.sources:
            return self
        keys = sources.reset_keys[len(self.sources.reset) :]
        drawn = self.scale * hashed(self.seeds[:, None], np.zeros((1, 1), int), keys)[:, 0]
        return replace(self, scenarios=np.hstack([self.scenarios, drawn]), sources=sources)

    def keys(self, columns: range) -> Array:
        """What is hashed for these columns of a step."""
        if self.sources is None:
            return np.arange(columns.start, columns.stop, dtype=np.uint64)
        return self.sources.step_keys[columns.start : columns.stop]

    @property
    def taped(self) -> bool:
        return bool(TAPED <= self.seeds[0] < ADDRESSED + TAPED)

    @property
    def policy_seeds(self) -> Array:
        """The seeds of a policy's own noise, which is never steered."""
        return self.seeds % TAPED if self.taped else self.seeds

    @property
    def steered(self) -> Array:
        """Which ones take more than their scenario and their seed to replay."""
        moved = ~np.isnan(self.windows).all(axis=(1, 2)) | self.offsets.any(axis=1)
        return moved | self.branches.astype(bool)

    def scaled(self, scale: float) -> Self:
        return replace(self, scenarios=scale * self.scenarios, scale=scale)

    def noise(self, firsts: Array | int, count: int, columns: range) -> Array:
        """``count`` rows of each tape from its first, before ``scale``: (tapes, count, columns)."""
        rows = np.reshape(firsts, (-1, 1)) + np.arange(count)
        keys = self.keys(columns)
        values = hashed(self.seeds[:, None], rows, keys)
        for i in np.flatnonzero(self.branches.astype(bool)):
            own = rows[i if len(rows) > 1 else 0]
            steps, seeds = np.array([(-1, self.seeds[i]), *self.branches[i]]).T
            values[i] = hashed(seeds[np.searchsorted(steps[1:], own)], own, keys)
        return self.overlaid(values, np.arange(len(self)), rows, columns)

    def overlaid(self, values: Array, ids: Array, rows: Array, columns: range) -> Array:
        """These tapes' values at these rows and columns, with offsets and windows in place."""
        if (offsets := self.offsets[:, columns.start : columns.stop]).size:
            values[:, :, : offsets.shape[1]] += offsets[ids, None]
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
        sources, scale, repeats_noise, scripts: those of the tapes.
    """

    def __init__(self, tapes: Tapes) -> None:
        self._tapes, self.seeds, self.step = tapes, tapes.seeds, 0
        self.sources, self.scale = tapes.sources, tapes.scale
        self.repeats_noise, self.scripts = tapes.repeats_noise, tapes.scripts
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
        if self._tapes.windows.size or self._tapes.offsets.size:
            self._tapes = self._tapes[rows]
        self.seeds, self._blocks = np.where(seeds < 0, self.seeds[rows], seeds), {}

    def ahead(self, ids: Array, count: int, columns: range) -> Array:
        """The normals of ``count`` steps from this one on: (ids, count, columns)."""
        rows = self.step + np.arange(count)[None]
        values = hashed(self.seeds[ids, None], rows, self._tapes.keys(columns))
        return self._tapes.scale * self._tapes.overlaid(values, ids, rows, columns)


def hashed(seeds: Array, rows: Array, keys: Array) -> Array:
    """A standard normal for each seed, row and key: SplitMix64 (Steele, Lea and Flood, 2014)."""
    places = (rows[..., None].astype(np.uint64) << np.uint64(32)) + keys
    gamma = np.uint64(_GAMMA)
    bits = _mix(_mix(seeds.astype(np.uint64) * gamma)[..., None] + places * gamma)
    return ndtri(((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)


def hashed_one(seed: int, row: int, key: int) -> float:
    """One value of ``hashed``, without NumPy's cost per call."""
    bits = _mix_one((_mixed_seed(seed) + ((row << 32) + key) * _GAMMA) & _BITS)
    return float(ndtri(((bits >> 12) + 0.5) * 2.0**-52))


@lru_cache(maxsize=1024)
def _mixed_seed(seed: int) -> int:
    return _mix_one(seed * _GAMMA & _BITS)


def _mix_one(x: int) -> int:
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _BITS
    x = (x ^ x >> 27) * 0x94D049BB133111EB & _BITS
    return x ^ x >> 31


def _mix(x: Array) -> Array:
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _padded(parts: list[Array], blank: float) -> Array:
    """Join arrays along their first axis, and fill out the others to the largest."""
    shape = np.max([part.shape[1:] for part in parts], axis=0)
    joined = np.full((sum(map(len, parts)), *shape), blank)
    for part, end in zip(parts, np.cumsum([len(x) for x in parts]), strict=True):
        joined[(slice(end - len(part), end), *map(slice, part.shape[1:]))] = part
    return joined
