"""An episode's place on an addressed tape, which turns each address into a standard normal."""

import copy
from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.scripts import Script
from rsrl.draws.sites import Site
from rsrl.draws.sources import IN_ORDER, Address, Census, Sources, key_of
from rsrl.draws.streams import UNSTEERED, stream_rng
from rsrl.draws.tape import hashed, hashed_one

FEW = 24  # values that Python hashes sooner than NumPy does
Columns = dict[str, dict[int, int]]  # by source and rising occurrence, a place in a row
_NO_COLUMNS: dict[int, int] = {}


class Tally:
    """What the episodes of one block share: their table, and a count of what they have drawn."""

    def __init__(self, sources: Sources, scale: float = 1.0) -> None:
        self.fixed, self.scale = sources.fixed, scale
        self.reset_columns = _columns(sources.reset, sources.fixed)
        self.step_columns = _columns(sources.step, sources.fixed)
        self.reset: dict[str, int] = {}
        self.step: dict[str, int] = {}
        self.labels: dict[str, str] = {}
        self.unsteered: set[str] = set()
        self.regular = True

    def census(self) -> Census:
        counts = dict(self.reset), dict(self.step)
        return Census(*counts, dict(self.labels), frozenset(self.unsteered), self.regular)


class Cursor:
    """Gives one episode its normals, and counts each source's draws within the step.

    Attributes:
        seed, step: the seed in force, and the tape's row. The reset is step 0.
        row: that row's values: the fixed columns, and then those of the table.
        script: in an experiment, it stands between ``np_random`` and the tape.
    """

    def __init__(self) -> None:
        self.begin(UNCOUNTED, 0, [])

    def begin(
        self, tally: Tally, seed: int, row: list[float], script: Script | None = None
    ) -> None:
        """Start an episode's reset."""
        self.tally, self._position, self.script = tally, tally.fixed, script
        if script:
            script.begin()
        self.cue(seed, 0, row)
        self._columns, self._most = tally.reset_columns, tally.reset

    def cue(self, seed: int, step: int, row: list[float]) -> None:
        """Start a step."""
        self.seed, self.step, self.row = seed, step, row
        self._columns, self._most = self.tally.step_columns, self.tally.step
        self._counts: dict[str, int] = {}
        self._stream: np.random.Generator | None = None

    def normal(self, site: Site) -> float:
        """This source's next standard normal."""
        name = site.name
        occurrence = self._counts.get(name, 0)
        self._counts[name] = occurrence + 1
        if occurrence >= self._most.get(name, 0):
            self._note(site, occurrence + 1)
        column = self._columns.get(name, _NO_COLUMNS).get(occurrence)
        if not self.step:
            column = self._at_reset([column], 1)[0]
        if column is not None:
            return self.row[column]
        return self.tally.scale * hashed_one(self.seed, self.step, key_of(name, occurrence))

    def normals(self, site: Site, count: int) -> Array:
        """Its next ``count``, as so many calls of ``normal`` would give them."""
        name, row = site.name, self.row
        first = self._counts.get(name, 0)
        end = self._counts[name] = first + count
        if end > self._most.get(name, 0):
            self._note(site, end)
        known = self._columns.get(name, _NO_COLUMNS)
        last_known = next(reversed(known), -1)
        columns = list(map(known.get, range(first, min(end, last_known + 1))))
        if not self.step:
            columns = self._at_reset(columns, count)
        if len(columns) == count and None not in columns:
            return np.array([row[column] for column in columns])  # type: ignore[index]
        values = self.tally.scale * self._hashed(key_of(name, first), count)
        for i, column in enumerate(columns):
            if column is not None:
                values[i] = row[column]
        return values

    def unsteered(self, what: str) -> np.random.Generator:
        """Note randomness that is not on the tape, and give this step's stream for it."""
        self.tally.unsteered.add(what)
        if self._stream is None:
            self._stream = stream_rng(self.seed, (UNSTEERED, self.step))
        return self._stream

    def fork(self) -> "Cursor":
        """A cursor at the same place, for a clone of the episode."""
        fork = copy.copy(self)
        fork._counts, fork._stream = dict(self._counts), copy.deepcopy(self._stream)
        return fork

    def _at_reset(self, columns: list[int | None], count: int) -> list[int | None]:
        """The columns of a reset's next ``count`` draws, given those that their addresses have."""
        places = range(self._position, self._position + count)
        self._position += count
        if IN_ORDER in self._columns:
            return [place if place < len(self.row) else None for place in places]
        if len(columns) < count or columns != list(places):
            self.tally.regular = False
        return columns

    def _hashed(self, key: int, count: int) -> Array:
        """The seed's normals for so many successive keys."""
        if count <= FEW:
            return np.array([hashed_one(self.seed, self.step, key + i) for i in range(count)])
        keys = np.arange(count, dtype=np.uint64) + np.uint64(key)
        return hashed(np.array([self.seed]), np.array([self.step]), keys)[0]

    def _note(self, site: Site, count: int) -> None:
        self._most[site.name] = count
        self.tally.labels.setdefault(site.name, site.label)


def _columns(addresses: Sequence[Address], first: int) -> Columns:
    columns: Columns = {}
    for column, (source, occurrence) in sorted(enumerate(addresses, first), key=itemgetter(1)):
        columns.setdefault(source, {})[occurrence] = column
    return columns


UNCOUNTED = Tally(Sources())  # for draws that belong to no episode
