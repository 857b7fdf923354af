"""Scores of nearness to failure, which guide splitting: a learnt one, and the user's margin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsrl.audit.samplers.networks import Network, fit_network
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes

# A state counts as near failure for a sixth of an episode before it, within these bounds.
HORIZON_SHARE, SHORTEST_HORIZON, LONGEST_HORIZON = 1 / 6, 20, 120
MOST_NEAR, MOST_SAFE = 6000, 20_000  # states to learn from
PENALTY = 10.0
DOOMED = 2.0  # a logit past which clones would only repeat each other's fall


@dataclass(frozen=True)
class Hazard:
    """A score: the logit of failing soon, from the state, the time left, and the scenario."""

    columns: Array
    longest: int
    centre: Array
    spread: Array
    model: Network
    usual: float = 0.0  # the logit of normal running

    @classmethod
    def fit(
        cls,
        batches: Sequence[tuple[Tapes, Episodes]],
        columns: Array,
        longest: int,
        rng: np.random.Generator,
    ) -> Self | None:
        """Learn from traced episodes, of which the first batch is plain. None if none was near."""
        rows, labels = [], []
        for tapes, done in batches:
            roots, steps, states = done.trace
            ahead = np.where(done.failed, done.failed_at, done.steps)[roots] - steps
            before = ahead > 0
            rows.append(_inputs(states, tapes.scenarios[roots][:, columns], steps, longest)[before])
            labels.append((done.failed[roots] & (ahead <= _horizon(longest)))[before])
        inputs, near = np.concatenate(rows), np.concatenate(labels)
        if near.all() or not near.any():
            return None
        chosen = np.concatenate(
            [
                rng.permutation(np.flatnonzero(kind))[:most]
                for kind, most in ((near, MOST_NEAR), (~near, MOST_SAFE))
            ]
        )
        known = np.ma.masked_invalid(inputs[chosen])
        centre, spread = known.mean(axis=0).filled(0), known.std(axis=0).filled(0) + 1e-9
        standard = _standard(inputs[chosen], centre, spread)
        model = fit_network(
            standard, near[chosen], rng, hidden=(32, 16), penalty=PENALTY, members=2
        )
        usual = np.quantile(model(_standard(rows[0], centre, spread)), 0.5)
        return cls(columns, longest, centre, spread, model, min(float(usual), DOOMED - 1))

    def __call__(self, states: Array, scenarios: Array, step: Array | int) -> Array:
        inputs = _inputs(states, scenarios[:, self.columns], step, self.longest)
        logits = self.model(_standard(inputs, self.centre, self.spread))
        return (logits - self.usual) / (DOOMED - self.usual)


@dataclass(frozen=True)
class Closeness:
    """A score: how much of its usual size the user's margin has lost."""

    usual: float

    def __call__(self, states: Array, scenarios: Array, step: Array | int) -> Array:
        return 1 - states[:, -1] / self.usual


def _horizon(longest: int) -> float:
    return min(max(HORIZON_SHARE * longest, SHORTEST_HORIZON), LONGEST_HORIZON)


def _inputs(states: Array, scenarios: Array, step: Array | int, longest: int) -> Array:
    left = np.minimum(longest - step, _horizon(longest))
    return np.column_stack([states, scenarios, np.broadcast_to(left, len(states))])


def _standard(inputs: Array, centre: Array, spread: Array) -> Array:
    """In standard deviations, and 0 where a margin is not known yet."""
    standard = (inputs - centre) / spread
    return np.clip(np.where(np.isnan(standard), 0, standard), -30, 30)
