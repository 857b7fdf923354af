"""Single episodes, written down so that they can be run again."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

import numpy as np

from rsrl.core.checks import Array, Info, InputError, check_count, check_values
from rsrl.draws.sources import IN_ORDER, Address, Sources
from rsrl.draws.tape import ADDRESSED, RESET_DRAWS, Tapes
from rsrl.envs.scenario import split_scenario
from rsrl.envs.wrappers.switches import Disturbance
from rsrl.episodes.outcomes import Episodes

FIXED = "fixed"  # in a record, the source of the noise wrappers' and the back end's columns


@dataclass(frozen=True, kw_only=True)
class Episode:
    """All that fixes an episode besides the policy and the environment, and how it went.

    It holds plain data: ``Episode(**json.loads(json.dumps(asdict(episode))))`` replays the same.

    Attributes:
        seed: fixes the white noise. Below 2**48 it is the one that ``reset`` was given.
        scenario: the standard normals of each named part.
        steering: how a sampler changed the white noise, if it did: from the step ``start`` on,
            the normals of a ``window``, where None changes nothing; ``offsets`` added in every
            step; a ``scale``; and after each step in ``branches``, another seed's. From the seed
            2**49 on, ``columns`` holds the addresses of the window and the offsets, and ``reset``
            those of the scenario's "reset draws". Without it, the reset takes those in order.
        deterministic: False if the policy drew its actions.
        episode_return, failed: what the audit saw.
        revision: of rsrl's disturbances, when it was recorded. The first releases' records have
            none, and replay under ``Push`` and ``ParameterNoise`` as those then were.
    """

    episode_return: float
    failed: bool
    seed: int
    scenario: Mapping[str, tuple[float, ...]] = field(repr=False, hash=False)
    deterministic: bool = True
    steering: Mapping[str, object] | None = field(default=None, repr=False, hash=False)
    revision: int = field(default=0, repr=False)

    @classmethod
    def of(
        cls,
        sizes: Mapping[str, int],
        episode_return: float,
        failed: bool,
        seed: int,
        z: Array,
        deterministic: bool,
    ) -> Self:
        """A record from one row of an audit's arrays."""
        return cls(
            episode_return=float(episode_return),
            failed=bool(failed),
            seed=int(seed),
            scenario={name: tuple(x.tolist()) for name, x in split_scenario(sizes, z).items()},
            deterministic=deterministic,
            revision=Disturbance.revision,
        )

    def row(self, sizes: Mapping[str, int]) -> Array:
        """The scenario as one vector, for an environment with these parts."""
        own = {name: len(values) for name, values in self.scenario.items()}
        if own != dict(sizes):
            raise InputError(
                f"the episode's scenario has the parts {own}, and this environment's has "
                f"{dict(sizes)}; pass the env and the failure that it was evaluated with"
            )
        parts = [check_values(f"scenario[{name!r}]", self.scenario[name]) for name in sizes]
        return np.concatenate([np.zeros(0), *parts])


def episode_of(
    sizes: Mapping[str, int], tapes: Tapes, done: Episodes | None, row: int, deterministic: bool
) -> Episode:
    """The record of one of these episodes; each has its tape in the same row.

    With no ``done``, it is that of an episode that never ended, and its return is NaN.
    """
    total, failed = (np.nan, True) if done is None else (done.returns[row], done.failed[row])
    figures = total, failed, tapes.seeds[row], tapes.scenarios[row]
    steering: Info = {}
    if sources := tapes.sources:
        sizes = {name: size for name, size in sizes.items() if name != RESET_DRAWS}
        if sources.reset:
            sizes[RESET_DRAWS], steering["reset"] = len(sources.reset), _runs(sources.reset)
        steering |= _addressed_noise(tapes, sources, row)
    elif (given := ~np.isnan(tapes.windows[row])).any():
        window = tapes.windows[row, : given.any(axis=1).sum(), : given.any(axis=0).sum()]
        steering |= {"start": int(tapes.starts[row]), "window": window.tolist()}
    if tapes.branches[row]:
        steering["branches"] = list(map(list, tapes.branches[row]))
    return replace(Episode.of(sizes, *figures, deterministic), steering=steering or None)


def tape_of(episode: Episode, declared: Mapping[str, int], fixed: int) -> Tapes:
    """The tape that replays a record, on a back end with these parts and ``fixed`` columns."""
    seeds, sizes = np.array([check_count("the episode's seed", episode.seed, 0)]), dict(declared)
    if RESET_DRAWS in episode.scenario:
        sizes[RESET_DRAWS] = len(episode.scenario[RESET_DRAWS])
    scenarios = episode.row(sizes)[None]
    try:
        steering: Info = dict(episode.steering or {})
        windows = np.array([steering.get("window", np.zeros((0, 0)))], float)
        tapes = Tapes.of(scenarios, seeds, int(steering.get("start", 1)), windows)
        tapes.branches[0] = tuple((int(t), int(x)) for t, x in steering.get("branches", ()))
        if windows.ndim != 3 or (steering and not tapes.taped):
            raise ValueError
        if not tapes.taped or episode.seed < ADDRESSED:
            return replace(tapes, repeats_noise=True)
        table = Sources(sum(declared.values()), fixed)
        return _addressed(tapes, table, steering)
    except (TypeError, ValueError):
        raise InputError("the episode's steering is damaged; pass a record as it was") from None


def _addressed_noise(tapes: Tapes, sources: Sources, row: int) -> Info:
    """A tape's window and offsets, cut down to the rows and the columns that they change."""
    width = len(sources.step_keys)
    window, offsets = np.full((tapes.windows.shape[1], width), np.nan), np.zeros(width)
    window[:, : tapes.windows.shape[2]] = tapes.windows[row]
    offsets[: tapes.offsets.shape[1]] = tapes.offsets[row]
    given = ~np.isnan(window)
    rows, used = np.flatnonzero(given.any(axis=1)), given.any(axis=0) | (offsets != 0)
    steering: Info = {} if tapes.scale == 1 else {"scale": float(tapes.scale)}
    if used.any():
        columns = [*(Address(FIXED, i) for i in range(sources.fixed)), *sources.step]
        steering["columns"] = _runs(compress(columns, used))
    if len(rows):
        values = np.where(given, window, None)[rows[0] : rows[-1] + 1, used]  # type: ignore[call-overload]
        steering |= {"start": int(tapes.starts[row] + rows[0]), "window": values.tolist()}
    if offsets.any():
        steering["offsets"] = offsets[used].tolist()
    return steering


def _addressed(tapes: Tapes, table: Sources, steering: Info) -> Tapes:
    """A record's tape, with a table of the addresses that the record names."""
    count = tapes.scenarios.shape[1] - table.declared
    reset = _addresses(steering.get("reset", [[IN_ORDER, 0, count]]), count)
    width = max(tapes.windows.shape[2], len(steering.get("offsets", ())))
    columns = _addresses(steering.get("columns", ()), width)
    step = tuple(address for address in columns if address.source != FIXED)
    every = [*(Address(FIXED, i) for i in range(table.fixed)), *step]
    places = [every.index(address) for address in columns]
    windows = np.full((1, tapes.windows.shape[1], len(every)), np.nan)
    offsets, scale = np.zeros((1, len(every))), float(steering.get("scale", 1.0))
    if tapes.windows.size:
        windows[:, :, places] = tapes.windows
    offsets[:, places] = steering.get("offsets", 0.0)
    sources = replace(table, reset=reset, step=step)
    return replace(tapes, windows=windows, offsets=offsets, scale=scale, sources=sources)


def _runs(addresses: Iterable[Address]) -> list[list]:
    """Addresses as ``[source, first occurrence, count]``, for each run of successive ones."""
    runs: list[list] = []
    for source, occurrence in addresses:
        if runs and runs[-1][0] == source and sum(runs[-1][1:]) == occurrence:
            runs[-1][2] += 1
        else:
            runs.append([source, occurrence, 1])
    return runs


def _addresses(runs: Sequence[Sequence], total: int) -> tuple[Address, ...]:
    """The addresses that these runs stand for, of which there must be ``total``."""
    if sum(count for _, _, count in runs) != total or any(min(run[1:]) < 0 for run in runs):
        raise ValueError
    return tuple(Address(str(name), i) for name, first, n in runs for i in range(first, first + n))


@dataclass(frozen=True)
class Trajectory:
    """One episode, step by step.

    Attributes:
        episode_return, failed, steps: as ``evaluate`` counts them.
        observations: what the policy saw, flattened, and then the last one: ``steps + 1`` rows.
        actions: what it chose, flattened, before any action noise.
        metrics: the environment's own figures.
    """

    episode_return: float
    failed: bool
    steps: int
    observations: Array = field(repr=False, compare=False)
    actions: Array = field(repr=False, compare=False)
    rewards: Array = field(repr=False, compare=False)
    metrics: Mapping[str, float] = field(hash=False)
