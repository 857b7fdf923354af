"""Many days of several patients, behind the batch protocol."""

from collections.abc import Callable, Sequence

import numpy as np

from rsrl.backends.batch import BatchEnv, Step
from rsrl.backends.glucose.batch import GlucoseBatch
from rsrl.core.checks import Array, Info
from rsrl.draws.choices import pick
from rsrl.envs.glucose import metrics
from rsrl.envs.glucose.schedule import Conditions


class CohortBatch(BatchEnv):
    """A batch for each patient. The scenario's last value says whose an episode is."""

    obstacle = "a cohort's patients are stepped one after another"

    def __init__(self, batches: Sequence[GlucoseBatch]) -> None:
        self._batches = batches
        self.scenario = {**batches[0].scenario, "patient": 1}
        self.capacity = batches[0].capacity

    @property
    def bg(self) -> Array:
        return self._gathered(lambda batch: batch.bg)

    @property
    def insulin(self) -> Array:
        return self._gathered(lambda batch: batch.insulin)

    @property
    def conditions(self) -> Conditions:
        columns = zip(*(batch.conditions for batch, _ in self._groups), strict=True)
        return Conditions(*(np.concatenate(column)[self._places] for column in columns))

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        whose = pick(scenarios[:, -1], len(self._batches))
        self._groups = [(self._batches[k], np.flatnonzero(whose == k)) for k in np.unique(whose)]
        self._places = np.argsort(np.concatenate([rows for _, rows in self._groups]))
        seen = [batch.reset(scenarios[rows, :-1], seeds[rows]) for batch, rows in self._groups]
        return np.concatenate(seen)[self._places]

    def step(self, ids: Array, actions: Array) -> Step:
        shares, places = self._shared(ids)
        steps = [batch.step(own, actions[asked]) for batch, own, asked in shares]
        return Step(*(np.concatenate(column)[places] for column in zip(*steps, strict=True)))

    def infos(self, ids: Array) -> list[Info]:
        shares, places = self._shared(ids)
        infos = [info for batch, own, _ in shares for info in batch.infos(own)]
        return [infos[place] for place in places]

    def metrics(self) -> dict[str, Array]:
        return metrics.summarize(self.bg)

    def margin(self) -> Array:
        return metrics.margin(self.bg)

    def close(self) -> None:
        for batch in self._batches:
            batch.close()

    def _shared(self, ids: Array) -> tuple[list[tuple[GlucoseBatch, Array, Array]], Array]:
        """Each batch with its own rows and their places in ``ids``; and how to sort its answers."""
        shares = []
        for batch, rows in self._groups:
            _, own, asked = np.intersect1d(rows, ids, assume_unique=True, return_indices=True)
            shares += [(batch, own, asked)] * bool(len(own))
        return shares, np.argsort(np.concatenate([asked for *_, asked in shares]))

    def _gathered(self, read: Callable[[GlucoseBatch], Array]) -> Array:
        return np.concatenate([read(batch) for batch, _ in self._groups])[self._places]
