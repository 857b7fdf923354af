"""Monte Carlo episodes of one policy on many tasks, as a worker runs them."""

import time
import zlib
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.envs.endings import Endings
from rsrl.episodes.binding import BoundPolicy, bind
from rsrl.episodes.effects import Effects
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.policies.loading import Loaded
from rsrl.studies.sources import env_maker
from rsrl.studies.task import Task, failure_rule

OPEN = 12  # simulators that a worker keeps


class Outcome(NamedTuple):
    """How some episodes went. ``idle`` names the disturbances that change nothing."""

    failed: Array
    endings: Endings
    seconds: float
    idle: tuple[str, ...]


class Bench:
    """Keeps a simulator for each of the last few tasks."""

    def __init__(self, policy: Loaded, stochastic: bool) -> None:
        self._policy, self._stochastic = policy, stochastic
        self._open: OrderedDict[str, tuple[Simulator, BoundPolicy]] = OrderedDict()

    def ready(self, task: Task) -> tuple[Simulator, BoundPolicy]:
        if (name := task.to_toml()) not in self._open:
            if len(self._open) == OPEN:
                self._open.popitem(last=False)[1][0].close()
            make = env_maker(task, self._policy)
            simulator = Simulator(make, 1, failure_rule(task), measuring=True)
            self._open[name] = simulator, bind(self._policy.policy, simulator, not self._stochastic)
        self._open.move_to_end(name)
        return self._open[name]

    def run(self, task: Task, episodes: range, check: bool) -> Outcome:
        """These of the task's episodes. ``check`` also asks whether its disturbances land."""
        simulator, bound = self.ready(task)
        idle, start = Effects(bound, simulator).warnings() if check else (), time.perf_counter()
        done = bound.run(simulator, tapes(task, simulator.dim, episodes))
        endings = Endings.of(done.endings, done.failed, done.steps)
        return Outcome(done.failed, endings, time.perf_counter() - start, idle)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][0].close()


def tapes(task: Task, dim: int, episodes: range) -> Tapes:
    """Each is fixed by its number and by the task with its seed, so levels are independent."""
    own = zlib.crc32(task.to_toml().encode())
    rngs = [np.random.default_rng([task.eval_seed, own, number]) for number in episodes]
    seeds = np.array([SEEDS + rng.integers(SEEDS) for rng in rngs])
    return Tapes.of(np.array([rng.standard_normal(dim) for rng in rngs]), seeds)


_benches: list[Bench] = []  # filled in worker processes only


def start_worker(policy: Loaded, stochastic: bool) -> None:
    _benches.append(Bench(policy, stochastic))


def run_in_worker(task: Task, episodes: range, check: bool) -> Outcome:
    return _benches[-1].run(task, episodes, check)
