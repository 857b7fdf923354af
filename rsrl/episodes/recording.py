"""Episodes whose every step is written down."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rsrl.backends.batch import BatchEnv, Step, WrappedBatch
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.simulator import SEEDS, Simulator

MOST_ENTRIES = 8  # of an array in ``info`` that is written down
DEEPEST = 3  # levels of mappings in it
MET = 300  # observations, at least, that stand for those of an environment
Field = bool | int | float | str


@dataclass
class Recording:
    """One episode. It has an observation and a position for the reset too.

    Attributes:
        infos: each step's numbers and texts, with nested names such as ``"rewards.speed"``.
        positions: a batched robot's.
    """

    observations: list[Array] = field(default_factory=list)
    actions: list[Array] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    infos: list[dict[str, Field]] = field(default_factory=list)
    positions: list[Array] = field(default_factory=list)


def recorded(
    bound: BoundPolicy, simulator: Simulator, tapes: Tapes, traced: bool = False
) -> tuple[Episodes, list[Recording]]:
    """Run the tapes in this process. If ``traced``, the observations go to the episodes' trace."""
    batch, rules = simulator.batch, bound.rules._replace(watch=int(traced))
    simulator.batch = recorder = _Recorder(batch, observing=not traced)
    try:
        done = simulator.run_here(bound.policy, bound.parameters, tapes, rules)
    finally:
        simulator.batch = batch
    return done, recorder.recordings[-len(tapes) :]  # a block may have been run twice


def observations_met(bound: BoundPolicy, simulator: Simulator) -> Array:
    """The rows that a policy sees in some whole episodes, one episode after another."""
    rng, rows = np.random.default_rng(0), list[Array]()
    bound = bound._replace(rules=bound.rules._replace(horizon=MET))
    while len(rows) < MET:
        tapes = Tapes.of(rng.standard_normal((1, simulator.dim)), rng.integers(SEEDS, size=1))
        rows += recorded(bound, simulator, tapes)[1][0].observations
    return np.nan_to_num(rows, posinf=0, neginf=0)


class _Recorder(WrappedBatch):
    def __init__(self, inner: BatchEnv, observing: bool) -> None:
        super().__init__(inner)
        if isinstance(inner, GymnasiumBatch):  # a few episodes are not worth new instances
            self.capacity = min(len(inner.instances), inner.capacity)
        self.obstacle, self._observing = "each step is written down", observing
        self.recordings: list[Recording] = []

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        observations = self.inner.reset(scenarios, seeds)
        self._running = [Recording() for _ in seeds]
        self.recordings += self._running
        self._note(np.arange(len(seeds)), observations)
        return observations

    def step(self, ids: Array, actions: Array) -> Step:
        chosen = actions.copy()
        step = self.inner.step(ids, actions)
        self._note(ids, step.observations)
        try:
            infos = self.inner.infos(ids)
        except NotImplementedError:  # an environment's own batch need not have them
            infos = [{}] * len(ids)
        for k, info in enumerate(infos):
            own = self._running[ids[k]]
            own.actions.append(chosen[k])
            own.rewards.append(float(step.rewards[k]))
            own.infos.append(dict(_fields(info)))
        return step

    def _note(self, ids: Array, observations: Array) -> None:
        qpos = self.inner.qpos()
        for i, row in zip(ids.tolist(), observations, strict=True):
            if self._observing:
                self._running[i].observations.append(row.copy())
            if qpos is not None:
                self._running[i].positions.append(qpos[i].copy())


def _fields(info: Mapping, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Field]]:
    for key, value in info.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _fields(value, f"{name}.", depth + 1) if depth < DEEPEST else ()
            continue
        if isinstance(value, np.ndarray | np.generic) and value.size <= MOST_ENTRIES:
            value = value.ravel().tolist() if value.ndim else value.item()
        if isinstance(value, Field):
            yield name, value
        elif isinstance(value, list | tuple) and len(value) <= MOST_ENTRIES:
            yield from ((f"{name}[{i}]", x) for i, x in enumerate(value) if isinstance(x, Field))
