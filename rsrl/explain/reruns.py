"""An audit's episodes, in a form in which one source can be drawn anew and the rest held."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.cases import Case
from rsrl.draws.scripts import Script, Stream
from rsrl.draws.sources import Address, Sources
from rsrl.draws.streams import stream_rng
from rsrl.draws.tape import ADDRESSED, Tapes
from rsrl.envs.wrappers.noise import ObservationNoise, noise_layers
from rsrl.episodes.simulator import SEEDS
from rsrl.explain.variables import Witness
from rsrl.sampling.config import LIMITS
from rsrl.sampling.runner import Runner
from rsrl.sampling.tally import Kept


class Source(NamedTuple):
    """One place that draws. With none of its last three fields, it is all that has no address.

    Attributes:
        once: whether it draws only at the reset.
        part: the columns of the scenario that are its own.
        columns: those of a step.
        site: its name on a tape, if it is a call of ``np_random``.
    """

    name: str
    once: bool = False
    part: range = range(0)
    columns: tuple[int, ...] = ()
    site: str = ""

    @property
    def is_rest(self) -> bool:
        return not (self.part or self.columns or self.site)


class Reruns:
    """Makes the tapes of experiments on some episodes.

    All of an episode's white noise is written out in its tape's window, and its calls of
    ``np_random`` go through a script. A Monte Carlo episode, which had only a seed, must first be
    run once to record that script.

    Attributes:
        opaque: its episodes cannot be put on a tape, so only the declared scenario can be told
            from the rest.
        ends: the step at which each one failed, or else its last.
    """

    def __init__(self, kept: Kept, runner: Runner, table: Sources) -> None:
        simulator, self.kept, self._runner = runner.simulator, kept, runner
        self._tapes, self._noises = kept.tapes.under(table), noise_layers(simulator.env)
        batch = simulator.batch
        fixed = batch.reserved if isinstance(batch, GymnasiumBatch) else batch.draws
        self.table = table if self._tapes.taped else Sources(simulator.dim, fixed)
        self._seeded = not self._tapes.taped and not simulator.fast
        self._streams: dict[int, Stream] = {}
        self.opaque = runner.longest * len(self.table.step_keys) > LIMITS.values / 4
        done = kept.episodes
        self.ends = np.where(done.failed_at > 0, done.failed_at, done.steps)

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def scenarios(self) -> Array:
        return self._tapes.scenarios

    def unrecorded(self, rows: Array) -> Array:
        """Those that must run as they were before any experiment on them."""
        needed = self._seeded and not self.opaque
        return np.array([x for x in np.unique(rows) if needed and x not in self._streams], int)

    def as_they_were(self, rows: Array, horizon: int | None = None) -> tuple[Tapes, list[Witness]]:
        """Their tapes, and the witnesses that will see their draws."""
        witnesses = [Witness() for _ in rows]
        if self.opaque:
            return self._tapes[rows], witnesses
        streams = [self._new_stream(row, keep=horizon is None) for row in rows.tolist()]
        pairs = zip(streams, witnesses, strict=True)
        scripts = [Script(stream, self._seeded, witness=witness) for stream, witness in pairs]
        return self._written_out(rows, scripts, horizon or self._longest(rows)), witnesses

    def redrawn(
        self, rows: Array, sources: Sequence[Source], seeds: Array, horizon: int | None = None
    ) -> Tapes:
        """Each of these with its one source drawn anew, from its seed."""
        scripts = [
            Script(self._streams.get(row), redrawn=source.site, fresh_seed=seed)
            for row, source, seed in zip(rows.tolist(), sources, seeds.tolist(), strict=True)
        ]
        tapes = self._changeable(rows, scripts, horizon or self._runner.longest)
        for i, source in enumerate(sources):
            rng, part = np.random.default_rng(seeds[i]), tapes.scenarios[i, source.part]
            fresh = rng.standard_normal(len(part))
            # A lone value goes to the other side, or a choice of two would often stay as it was.
            tapes.scenarios[i, source.part] = np.copysign(fresh, -part) if len(part) == 1 else fresh
            if not self.opaque:
                window, new = tapes.windows[i], rng.standard_normal(tapes.windows.shape[1:])
                window[:, source.columns] = np.nan
                np.copyto(window, new, where=np.isnan(window))
            if source.is_rest:
                tapes.seeds[i] = ADDRESSED * tapes.taped + _episode_seed(seeds[i])
                tapes.branches[i] = ()
        if self.opaque:  # what a sampler did to the noise is part of the rest
            rest = np.array([source.is_rest for source in sources])
            tapes.windows[rest], tapes.offsets[rest] = np.nan, 0
        return tapes

    def cut(self, rows: Array, steps: Array, seeds: Array) -> Tapes:
        """Each of these with everything drawn anew after its step. They must not be opaque."""
        scripts = [
            Script(self._streams.get(row), until=step, fresh_seed=seed)
            for row, step, seed in zip(rows.tolist(), steps.tolist(), seeds.tolist(), strict=True)
        ]
        tapes = self._changeable(rows, scripts, int(steps.max()))
        for i, step in enumerate(steps.tolist()):
            tapes.windows[i, step + 1 :] = np.nan
            earlier = (branch for branch in tapes.branches[i] if branch[0] < step)
            tapes.branches[i] = (*earlier, (step, _episode_seed(seeds[i])))
        return tapes

    def case(self, row: int, sources: Sequence[Source]) -> Case:
        """An episode's draws from these sources. A seeded one must have had its script recorded."""
        table, scenario = self.table, self.scenarios[row]
        sites, columns = {x.site for x in sources}, {i for x in sources for i in x.columns}
        parts = {x.name: scenario[x.part] for x in sources if x.part}
        case = Case(dict(self._runner.simulator.batch.scenario), parts)
        if self.opaque:
            return case
        rows, noise, first = self._noise(row, int(self.ends[row])), {}, 0
        for layer in self._noises:
            own = range(first, first := first + len(layer.sigma))
            if own[0] in columns:
                noise[layer.source] = rows[:, own]
                sites.add(layer.source)  # its name where a wrapper repeats steps
        if stream := self._streams.get(row):
            states = {place: x for place, x in stream.states.items() if place[0] in sites}
            return replace(case, noise=noise, stream=Stream(stream.seed, states))
        reset = _by_site(table.reset, scenario[table.declared :], sites)
        steps = _by_site(table.step, rows[:, table.fixed :], sites)
        return replace(case, noise=noise, reset=reset, steps=steps)

    def _changeable(self, rows: Array, scripts: list[Script], steps: int) -> Tapes:
        return self._tapes[rows] if self.opaque else self._written_out(rows, scripts, steps)

    def _written_out(self, rows: Array, scripts: list[Script], steps: int) -> Tapes:
        """With a window of so many steps. It is NaN after the episode's end."""
        tapes = self._tapes[rows]
        windows = np.full((len(rows), steps + 1, len(self.table.step_keys)), np.nan)
        for window, row in zip(windows, rows.tolist(), strict=True):
            own = min(steps, int(self.kept.episodes.steps[row]))
            window[: own + 1] = self._noise(row, own)
        seeds = tapes.seeds if tapes.taped else ADDRESSED + tapes.seeds
        written = Tapes.of(tapes.scenarios, seeds, 0, windows, self.table)
        return replace(written, branches=tapes.branches, scripts=np.array(scripts, object))

    def _noise(self, row: int, steps: int) -> Array:
        width = len(self.table.step_keys)
        if self._tapes.taped:
            return self._tapes[row : row + 1].noise(0, steps + 1, range(width))[0]
        noise, column = np.zeros((steps + 1, width)), 0
        for layer in self._noises:
            rng, size = stream_rng(int(self._tapes.seeds[row]), layer.stream), len(layer.sigma)
            rng.standard_normal(sum(layer.scenario.values()))
            own = noise[0 if isinstance(layer, ObservationNoise) else 1 :, column : column + size]
            own[:] = rng.standard_normal(own.shape)
            column += size
        return noise

    def _new_stream(self, row: int, keep: bool) -> Stream | None:
        if not self._seeded:
            return None
        stream = Stream(int(self._tapes.seeds[row]), {})
        if keep:
            self._streams[row] = stream
        return stream

    def _longest(self, rows: Array) -> int:
        return int(self.kept.episodes.steps[rows].max())


def _by_site(addresses: Sequence[Address], values: Array, sites: set[str]) -> dict[str, Array]:
    """For each of these sites, its columns among the values, in the order of their occurrence."""
    columns: dict[str, list[int]] = {}
    for column in sorted(range(len(addresses)), key=addresses.__getitem__):
        columns.setdefault(addresses[column].source, []).append(column)
    return {site: values[..., own] for site, own in columns.items() if site in sites}


def _episode_seed(seed: int) -> int:
    """In the range of an audit's, which a policy's generator takes too."""
    return SEEDS + int(seed) % SEEDS
