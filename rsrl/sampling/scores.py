"""The score that guides splitting: a state's learnt chance of leading to a failure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from rsrl.core.checks import Array
from rsrl.risk.sample import effective_size
from rsrl.sampling.config import SplitConfig
from rsrl.sampling.intervals import EACH_SIDE
from rsrl.sampling.networks import Network, fit_network
from rsrl.sampling.space import Batch, Space


@dataclass(frozen=True)
class Hazard:
    """The logit of the discounted chance of failing, from the state, the time and the scenario.

    It is scaled to 0 in normal running, and to 1 where failure is all but certain.

    Attributes:
        columns: those of the scenario that it sees.
    """

    columns: Array
    horizon: int
    centre: Array
    spread: Array
    model: Network
    usual: float
    doomed: float

    @classmethod
    def fit(
        cls,
        space: Space,
        batches: Sequence[Batch],
        columns: Array,
        config: SplitConfig,
        rng: np.random.Generator,
    ) -> Self | None:
        """Learn from traced batches, the first of them Monte Carlo. None if they show nothing."""
        rows, chances, horizon = [], [], space.horizon
        for batch in batches:
            done, (roots, steps, states) = batch.episodes, batch.episodes.trace
            scenarios = batch.scale * batch.tapes.under(space.sources).scenarios[:, columns]
            ahead = np.where(done.failed, done.failed_at, done.steps)[roots] - steps
            rows.append(_inputs(states, scenarios[roots], steps, horizon)[ahead > 0])
            discounted = done.failed[roots] * np.exp(-config.horizons * (ahead - 1) / horizon)
            chances.append(discounted[ahead > 0])
        inputs = np.concatenate(rows)
        near = rng.random(len(inputs)) < np.concatenate(chances)
        if near.all() or not near.any():
            return None
        kinds = (rng.permutation(np.flatnonzero(kind))[: config.states] for kind in (near, ~near))
        chosen = np.concatenate(list(kinds))
        known = np.ma.masked_invalid(inputs[chosen])
        centre, spread = known.mean(axis=0).filled(0), known.std(axis=0).filled(0) + 1e-9
        standard = _standard(inputs[chosen], centre, spread)
        model = fit_network(
            standard, near[chosen], rng, layers=2, penalty=config.penalty, members=2
        )
        usual = min(float(np.median(model(_standard(rows[0], centre, spread)))), config.doomed - 1)
        return cls(columns, horizon, centre, spread, model, usual, config.doomed)

    def __call__(self, states: Array, scenarios: Array, step: Array | int) -> Array:
        inputs = _inputs(states, scenarios[:, self.columns], step, self.horizon)
        logits = self.model(_standard(inputs, self.centre, self.spread))
        return (logits - self.usual) / (self.doomed - self.usual)


def departures(z: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's mean, and its squared distance from a standard normal."""
    mean = np.average(z, axis=0, weights=weights)
    variance = np.maximum(np.average((z - mean) ** 2, axis=0, weights=weights), 1)
    return mean, mean**2 + variance - 1 - np.log(variance)


def unusual_columns(z: Array, weights: Array, false_alarm: float | None = None) -> Array:
    """The columns that differ from N(0, 1) by more than noise, strongest first.

    By default the test is lenient: one in two sets of columns has one that passes by chance.
    """
    if not z.size:
        return np.zeros(0, int)
    false_alarm = false_alarm or min(0.5 / z.shape[1], EACH_SIDE)
    squares = departures(z, weights)[1]
    order = np.argsort(-squares)
    return order[effective_size(weights) * squares[order] > chdtri(2, false_alarm)]


def _inputs(states: Array, scenarios: Array, step: Array | int, horizon: int) -> Array:
    left = np.log1p(np.maximum(horizon - step, 0))
    return np.column_stack([states, scenarios, np.broadcast_to(left, len(states))])


def _standard(inputs: Array, centre: Array, spread: Array) -> Array:
    """In standard deviations, and 0 where a margin is not known yet."""
    return np.nan_to_num(np.arcsinh((inputs - centre) / spread / 2) * 2, posinf=0, neginf=0)
