"""The adaptive sampler behind ``estimate_tail`` and ``estimate_exceedance``.

It climbs to the tail by levels, refitting the proposal to the worst points so far. Once it arrives
or stalls, scouts look for what it missed. Refits then grow rarer as the draws add up.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rsrl.core.checks import Array
from rsrl.risk.sample import effective_size
from rsrl.risk.sampling.modes import fit_modes
from rsrl.risk.sampling.proposal import Proposal
from rsrl.risk.sampling.scouts import Scouts

LARGEST_BATCH = 2000
POOL = 1500  # points kept for fitting
FEWEST = 10  # points above a plateau that are enough to leave it
COMMON = 0.4  # a tail of more mass gains nothing from a shift
MOST_PROBES = 3  # in a row that find nothing


class Batch(NamedTuple):
    """Points, their losses, and their likelihood ratios."""

    z: Array
    losses: Array
    weights: Array

    def where(self, rows: Array) -> "Batch":
        return Batch(self.z[rows], self.losses[rows], self.weights[rows])


class Search:
    """Draws batches from a proposal that moves towards ``loss > target(batch)``.

    With ``by_excess``, points count for more the further they pass the level, as they do in CVaR.
    """

    def __init__(
        self,
        loss: Callable[[Array], Array],
        dim: int,
        budget: int,
        rng: np.random.Generator,
        target: Callable[[Batch], float],
        by_excess: bool,
    ) -> None:
        self.loss, self.dim, self.budget, self.rng = loss, dim, budget, rng
        self.target, self.by_excess = target, by_excess
        self.size = min(max(budget // 20, min(budget // 8, 250)), LARGEST_BATCH)
        self.calls = 0
        self.proposal = self.fitted = self.first = Proposal.nominal(dim)
        self.kept = 0  # draws since the estimate last started again, from the proposal `first`
        self.stalls = 0  # batches since then that fell short of the target
        self.arrived = self.settled = False
        self.pool: list[Batch] = []  # the worst points of recent batches, newest first
        self.scouts, self.probes = Scouts(dim, rng), 0
        self.lowest, self.highest = np.inf, -np.inf  # of all the losses

    def __iter__(self) -> Iterator[tuple[Batch, bool]]:
        """Yield each batch, and whether the estimate does better without the earlier ones."""
        due = 0.0
        while self.calls < self.budget:
            z, weights = self.proposal.draw(min(self.size, self.budget - self.calls), self.rng)
            batch = Batch(z, self._call(z), weights)
            eager = not self.settled and self.calls < 30 * self.size
            level = self._raise_level(batch) if eager or self.kept >= due else None
            if level is not None and self._outdone(batch, level):
                self.first, self.kept, self.probes, self.stalls = self.proposal, 0, 0, 1
            self.kept += len(z)
            yield batch, self.kept == len(z)
            if level is not None and self.budget - self.calls >= self.size:
                self._adapt(batch, level)
                due = 2 * self.kept

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to trust the draws, once the budget is spent."""
        if self.lowest == self.highest:
            return (f"every call of the loss gave {self.lowest:g}; a rarer value may exist",)
        if self.kept < self.budget / 4:
            return ("the search for the tail was still moving near the end; raise the budget",)
        return ()

    def _call(self, z: Array) -> Array:
        self.calls += len(z)
        losses = self.loss(z)
        self.lowest, self.highest = min(self.lowest, losses.min()), max(self.highest, losses.max())
        return losses

    def _outdone(self, batch: Batch, level: float) -> bool:
        """Whether the draws kept so far would add more variance than they remove.

        That holds for ``n`` draws of variance ``v`` before ``m`` of variance ``u`` when
        ``v / u > 2 + n / m``. The batch is a fair judge: neither proposal was fitted to it.
        """
        above = batch.losses > level
        tail = batch.where(above if above.any() else batch.losses == level)
        scores = tail.weights * self._values(tail, level) ** 2
        ratio = 2 + self.kept / (self.budget - self.calls + len(batch.z))
        return bool(scores @ self.first.weights(tail.z) > ratio * (scores @ tail.weights))

    def _values(self, tail: Batch, level: float) -> Array:
        """What each point adds to the estimate, up to a constant."""
        excess = tail.losses - level
        if not self.by_excess or not excess @ tail.weights:
            return np.ones(len(excess))
        return 1 + excess / np.average(excess, weights=tail.weights)

    def _adapt(self, batch: Batch, level: float) -> None:
        above = sum(len(part.z) for part in self.pool)
        on_plateau = above < FEWEST
        tail = batch.where(batch.losses >= level)
        mass = tail.weights[on_plateau | (tail.losses > level)].sum() / len(batch.z)
        if mass > COMMON:
            self.fitted = Proposal.nominal(self.dim)
        elif len(tail.z) or above:
            self._refit([tail] if on_plateau and len(tail.z) else self.pool, level)
        self.proposal = self.fitted
        halted = self.arrived or self.kept > self.size
        if halted and (on_plateau or mass <= COMMON) and self.probes < MOST_PROBES:
            self._scout(level, 0.0 if on_plateau else mass)
        self.settled = self.arrived and self.kept > self.size and self.proposal is self.fitted

    def _raise_level(self, batch: Batch) -> float:
        """Move the level up to the target, as far as leaves enough points to fit; pool those."""
        parts = [batch, *self.pool]
        losses = np.sort(np.concatenate([part.losses for part in parts]))
        # While the climb stalls, both the level and the number of points above it grow.
        elite = self.size / 5 * np.sqrt(np.clip(self.stalls, 1, 16))
        highest, target = losses[-min(int(elite) + 1, len(losses))], self.target(batch)
        self.arrived = bool(highest >= target)
        self.stalls += not self.arrived
        level = min(float(highest), target)
        self.pool, room = [], POOL
        for part in parts:
            rows = np.flatnonzero((part.losses > level) & (part.weights > 0))[:room]
            if len(rows):
                self.pool.append(part.where(rows))
                room -= len(rows)
        return level

    def _refit(self, parts: list[Batch], level: float) -> None:
        tail = Batch(*map(np.concatenate, zip(*parts, strict=True)))
        z, weights, values = tail.z, tail.weights, self._values(tail, level)
        # Each batch counts for its effective size, so that a poor one cannot spoil a good one.
        shares = np.split(weights * values, np.cumsum([len(part.z) for part in parts[:-1]]))
        importance = np.concatenate([s / s.sum() * effective_size(s) for s in shares])

        def variance(proposal: Proposal) -> float:
            """The estimator's second moment under a proposal, up to a constant."""
            return float((importance * values) @ proposal.weights(z))

        candidate = fit_modes(z, importance, self.rng)
        if variance(candidate) < 1.2 * variance(self.fitted):
            self.fitted = candidate

    def _scout(self, level: float, mass: float) -> None:
        """Look for tail where the proposal does not go, and give the next batch a probe there."""
        # With no tail in sight (a mass of 0), the scouts are the only guide, and get more calls.
        radius = -float(ndtri(min(mass, 0.5))) if mass else 5.0
        wanted = min(self.budget // 16, 2 * LARGEST_BATCH) if mass else self.budget // 4
        n = min(wanted - self.scouts.sent, 2 * self.size, self.budget - self.calls - self.size)
        if n > 0:
            self.scouts.send(n, self._call, level, radius)
        probe = self.scouts.probe(self.fitted, level, mass, radius)
        if probe is not None:
            self.proposal = self.fitted.blend(probe, 0.3 if mass else 0.75)
            self.probes += 1
