"""What can be seen of some failures and some ordinary episodes, by running them again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsrl.backends import codec
from rsrl.core.checks import Array
from rsrl.draws.global_generators import GLOBAL_DRAWS
from rsrl.draws.sources import Sources
from rsrl.envs.scenario import declared_scenario, split_scenario
from rsrl.envs.wrappers.noise import noise_layers
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.probes import READS_SEED
from rsrl.episodes.recording import Recording
from rsrl.episodes.rollout import MOST_FEATURES
from rsrl.explain.allowance import PIECE, Allowance
from rsrl.explain.config import CAUSES
from rsrl.explain.factors import Contrast, strongest
from rsrl.explain.labels import Label, observation_labels
from rsrl.explain.quantities import (
    Readings,
    Series,
    declared_readings,
    noise_name,
    noise_series,
    witnessed_readings,
    witnessed_series,
)
from rsrl.explain.reruns import Reruns, Source
from rsrl.explain.series import Scan
from rsrl.explain.variables import Witness
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.tally import Kept

UNTOLD = "the environment's own randomness"


class Course(NamedTuple):
    """An episode that was watched, up to the step ``end``, at which it failed or was over.

    Attributes:
        states: its observations without ``ObservationNoise``. An image is not kept.
        noise: its tape's white noise.
    """

    end: int
    states: Array
    steps: Recording
    witness: Witness
    noise: Array


class Column(NamedTuple):
    """A value that is drawn once, in the first of the failures and of the ordinary episodes."""

    label: Label
    failures: Array
    ordinary: Array


class Evidence:
    """Watches episodes, and so learns the sources and their values.

    Args:
        failures: in the order of their priority, so that any first few are a weighted sample.
        table: the audit's own, with the census of what it drew.

    Attributes:
        watched, usual: the courses of the failures that were watched, by row, and of ordinary ones.
        columns: for each source that draws only at the reset, what it sets.
    """

    def __init__(
        self,
        failures: Kept,
        ordinary: Kept | None,
        table: Sources,
        allowance: Allowance,
        rng: np.random.Generator,
    ) -> None:
        runner, self.allowance, self.rng = allowance.runner, allowance, rng
        self.env, self._unsteered = runner.simulator.env, set(table.census.unsteered)
        self.failures = Reruns(failures, runner, table)
        self._ordinary = ordinary and Reruns(ordinary, runner, table)
        space = self.env.observation_space
        narrow = codec.is_numeric(space) and codec.width(space) <= MOST_FEATURES
        self.labels = observation_labels(self.env) if narrow else []
        self.watched: dict[int, Course] = {}
        self.usual: list[Course] = []
        self.sources: list[Source] = []
        self.columns: dict[Source, list[Column]] = {}

    def weights(self, count: int) -> Array:
        """Those of the first failures, as a sample of them all."""
        _, _, weights, keys = self.failures.kept
        return (
            weights[:count] if count >= len(keys) else np.maximum(weights[:count], 1 / keys[count])
        )

    def begin(self, count: int, ordinary: int) -> None:
        """Watch the first episodes of each kind, learn the sources, and survey the resets."""
        try:
            self.watch(np.arange(count))
            untaped = not all(map(self._ran_as_before, self.watched))
        except ExtremeDraws:  # as an environment does that needs a seed
            untaped = True
        if untaped and not self.failures.opaque:
            self.watched.clear()
            for reruns in filter(None, [self.failures, self._ordinary]):
                reruns.opaque = True
            self.watch(np.arange(count))
        self.watch_ordinary(ordinary)
        self.sources = list(self._sources()) if self.watched else []
        if any(source.once for source in self.sources):
            self._survey()

    def watch(self, rows: Array) -> None:
        """Write down these failures' every step, as far as the budget goes."""
        rows = np.array([row for row in rows.tolist() if row not in self.watched], int)
        self.watched.update(zip(rows.tolist(), self._courses(self.failures, rows), strict=False))

    def watch_ordinary(self, count: int) -> None:
        if self._ordinary:
            rows = np.arange(len(self.usual), min(count, len(self._ordinary)))
            self.usual += self._courses(self._ordinary, rows)

    def prepared(self, rows: Array) -> int:
        """Record these failures' scripts. Return how many of the first are ready."""
        new = self.failures.unrecorded(rows)
        if count := self.allowance.affordable(self.failures.kept.episodes.steps[new]):
            self.allowance.run_here(self.failures.as_they_were(new[:count])[0])
        return int(np.cumprod(~np.isin(rows, new[count:])).sum())

    def contrasts(self, source: Source, rows: Array | None = None) -> list[Contrast]:
        """What a source sets at the reset, in these failures or in all."""
        found = []
        for label, failures, ordinary in self.columns.get(source, ()):
            own = np.arange(len(failures)) if rows is None else rows[rows < len(failures)]
            weights = self.weights(int(own.max(initial=0)) + 1)[own]
            found.append(Contrast.of(label, failures[own], weights, ordinary))
        return found

    def scan(self, source: Source, rows: Array | None = None) -> Scan:
        """What a source draws in the steps of those among these failures that were watched."""
        courses = self.courses(rows)
        failures = [(self._series(source, x), x.end) for x in courses]
        return Scan(failures, [self._series(source, x) for x in self.usual])

    def courses(self, rows: Array | None = None) -> list[Course]:
        return [x for row, x in sorted(self.watched.items()) if rows is None or row in rows]

    def chance(self, source: Source, rows: Array | None = None) -> float:
        """That a source's values in these failures would be so unusual by luck."""
        if not source.once:
            return self.scan(source, rows).chance()
        contrasts = self.contrasts(source, rows)
        return strongest(contrasts)[1] if contrasts else 1.0

    def _courses(self, reruns: Reruns, rows: Array) -> list[Course]:
        rows = rows[: self.allowance.affordable(reruns.kept.episodes.steps[rows])]
        if not len(rows):
            return []
        tapes, witnesses = reruns.as_they_were(rows)
        done, recordings = self.allowance.record(tapes)
        self._unsteered |= done.census.unsteered
        (roots, _, states), ends = done.trace, np.where(done.failed_at, done.failed_at, done.steps)
        seen = (states[roots == i, : len(self.labels)] for i in range(len(rows)))
        noises = (window[: end + 1] for window, end in zip(tapes.windows, ends, strict=True))
        return list(map(Course, ends.tolist(), seen, recordings, witnesses, noises))

    def _ran_as_before(self, row: int) -> bool:
        course, then = self.watched[row], self.failures.kept.episodes
        same = then.diverged[row] or np.isclose(sum(course.steps.rewards), then.returns[row])
        return bool(same and course.end == self.failures.ends[row])

    def _sources(self) -> Iterator[Source]:
        runner, table = self.allowance.runner, self.failures.table
        sizes = runner.simulator.batch.scenario
        for name, part in split_scenario(sizes, np.arange(sum(sizes.values()))).items():
            yield Source(name, True, range(part[0], part[-1] + 1))
        if self.failures.opaque:
            yield Source(UNTOLD)
            return
        first = 0
        for layer in noise_layers(self.env):
            own = range(first, first := first + len(layer.sigma))
            repeated = (
                i for i, x in enumerate(table.step, table.fixed) if x.source == layer.source
            )
            if layer.sigma.any():
                yield Source(noise_name(layer), columns=(*own, *repeated))
        witnesses = [course.witness for course in (*self.watched.values(), *self.usual)]
        variables = {site: x for each in witnesses for site, x in each.variables.items()}
        for site, (name, place, _) in variables.items():
            once = not any(step for each in witnesses for step, _ in each.values.get(site, ()))
            yield Source(f"{name} ({place})", once, site=site)
        if rest := [*runner.policy_noise, *sorted(self._unsteered & {GLOBAL_DRAWS, READS_SEED})]:
            yield Source(" or ".join(rest))

    def _series(self, source: Source, course: Course) -> Series:
        if source.site:
            return witnessed_series(course.witness, source.site)
        for layer in noise_layers(self.env):
            if source.columns and noise_name(layer) == source.name:
                return noise_series(layer, course.noise[:, source.columns[: len(layer.sigma)]])
        return Series([], np.zeros(0, int), np.zeros((0, 0)))

    def _survey(self) -> None:
        """Learn each source's values at the reset, and which of the first observations it sets."""
        if not self._ordinary:
            return
        kinds = self.failures, self._ordinary
        sizes, own = self.allowance.runner.simulator.batch.scenario, declared_scenario(self.env)
        scenarios = [x.scenarios[: CAUSES.surveyed, : sum(sizes.values())] for x in kinds]
        declared = declared_readings(self.env, sizes, np.vstack(scenarios))
        most = int(min(CAUSES.surveying * self.allowance.steps_left / 2, CAUSES.surveyed))
        (failed, witnesses), (usual, others) = (self._first_steps(x, most) for x in kinds)
        first = [label._replace(name=f"{label.name} at the start") for label in self.labels]
        for source in filter(lambda x: x.once, self.sources):
            columns = []
            if source.site:
                readings = witnessed_readings([*witnesses, *others], source.site)
                columns = _columns(readings, len(witnesses))
            elif source.name in own:  # a fast back end's own parts mean nothing to the user
                columns = _columns(declared[source.name], len(scenarios[0]))
            observed = [
                Column(first[j], failed[:, j], usual[:, j]) for j in self._set_by(source, failed)
            ]
            # Of equals the first is named, and an observation's name tells more than an index.
            self.columns[source] = columns + observed if len(columns) == 1 else observed + columns

    def _first_steps(self, reruns: Reruns, most: int) -> tuple[Array, list[Witness]]:
        """The first observations of the first episodes, and their witnesses."""
        seen, witnesses, count = [np.zeros((0, len(self.labels)))], [], min(most, len(reruns))
        for first in range(0, count, PIECE):
            if self.allowance.steps_left < min(PIECE, count - first):
                break
            tapes, own = reruns.as_they_were(np.arange(first, min(first + PIECE, count)), horizon=1)
            seen.append(self._starts(self.allowance.run_here(tapes, horizon=1)))
            witnesses += own
        return np.vstack(seen), witnesses

    def _set_by(self, source: Source, starts: Array) -> Array:
        """The entries of the first observation that change when this source is redrawn."""
        rows = np.array([row for row in self.watched if row < len(starts)][:2], int)
        if not self.labels or not 0 < len(rows) <= self.allowance.steps_left:
            return np.zeros(0, int)
        seeds = self.rng.integers(2**62, size=len(rows))
        tapes = self.failures.redrawn(rows, [source] * len(rows), seeds, horizon=1)
        again = self._starts(self.allowance.run_here(tapes, horizon=1))
        return np.flatnonzero(~np.isclose(again, starts[rows], equal_nan=True).all(axis=0))

    def _starts(self, done: Episodes) -> Array:
        return done.trace.states[done.trace.steps == 0, : len(self.labels)]


def _columns(readings: Readings, failures: int) -> list[Column]:
    pairs = zip(readings.labels, readings.values.T, strict=True)
    return [Column(label, values[:failures], values[failures:]) for label, values in pairs]
