"""How to share episodes among proposals, judged on a trial that none of them was fitted to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rsrl.audit.samplers.base import Mixture, Proposal
from rsrl.audit.samplers.fits import MILD_SHIFTS, tail_terms
from rsrl.audit.samplers.search import Round
from rsrl.core.checks import Array

PLAIN_SHARE, SMALLEST_SHARE = 0.08, 0.03
# A trial seldom meets the heavy failures of milder scenarios, and would starve their source.
MILD_SHARE = 0.35
MOST_PLAIN, BLIND_DEEP_SHARE = 0.88, 0.25
TAIL_WEIGHT = 0.1  # an error in the tail's excess moves the CVaR far less than that of a rate
DEEP_RHO, DEEP_WEIGHT = 0.002, 4.0  # a narrower tail needs a climb, and is what its user came for
WORTHWHILE = 1.25  # the least gain for which to leave plain sampling, given that it is a guess
ITERATIONS = 20  # these stop short of fitting the trial's noise


class Shared(NamedTuple):
    """A mixture, and the relative variances of one episode of it."""

    mixture: Mixture
    failure_variance: float
    tail_variance: float


class _Goal(NamedTuple):
    """A figure's relative variance in one episode: ``sum(masses / (ratios @ shares))``."""

    masses: Array
    ratios: Array

    @classmethod
    def of(cls, trial: Round, terms: Array, mean: float | None = None) -> "_Goal":
        rows = terms != 0
        mean = mean or trial.weights @ terms / trial.effort or 1.0
        return cls((trial.weights * (terms / mean) ** 2)[rows] / trial.effort, trial.ratios[rows])

    def variance(self, shares: Array) -> float:
        return float(self.masses @ (1 / (self.ratios @ shares)))

    def pull(self, shares: Array) -> Array:
        """Minus the gradient of the variance."""
        mixed = self.ratios @ shares
        return (self.masses / mixed) @ (self.ratios / mixed[:, None])


def share_out(
    trial: Round, refitted: Mapping[str, Proposal], rho: float, rare: bool, failures: bool = True
) -> Shared:
    """The shares that minimise the figures' relative variances; plain ones, unless that pays.

    The sum is convex in the shares (He and Owen, "Optimal mixture weights in multiple importance
    sampling"), and multiplicative steps descend it.

    Args:
        refitted: the proposals that take the place of the trial's.
        rare: whether failures are.
        failures: False if another sampler sees to them.
    """
    failed = trial.episodes.failed.astype(float)
    rate = float(np.average(failed, weights=trial.weights))
    failure = (
        _Goal.of(trial, failed * failures)
        if rare
        else _Goal.of(trial, (failed - rate) * failures, rate)
    )
    terms = tail_terms(trial, rho, fewest=10)
    tail = _Goal.of(trial, terms * (failures or 1 - failed), trial.weights @ terms / trial.effort)
    blind = rare and failures and not rate
    names = list(trial.mixture.proposals)
    plain, weight = np.eye(len(names))[0], DEEP_WEIGHT if rho < DEEP_RHO else TAIL_WEIGHT

    def floored(shares: Array, floor: float = PLAIN_SHARE) -> Array:
        return floor * plain + (1 - floor) * shares / shares.sum()

    def variance(shares: Array) -> float:
        return failure.variance(shares) + weight * tail.variance(shares)

    free = np.full(len(names), 1 / len(names))
    for _ in range(ITERATIONS):
        pull = failure.pull(floored(free)) + weight * tail.pull(floored(free))
        free *= np.sqrt(pull / pull.max()) if pull.any() else 1
    free[free < SMALLEST_SHARE * free.sum()] = 0
    if MILD_SHIFTS in names and rare and failures and not blind:
        mild = np.eye(len(names))[names.index(MILD_SHIFTS)]
        free = free / free.sum() + mild * max(MILD_SHARE - free @ mild / free.sum(), 0) / (
            1 - MILD_SHARE
        )
    # A usual tail may not have its gain at the failure rate's cost. With no failure in sight, the
    # rate's upper bound rests on the plain share alone.
    least = (BLIND_DEEP_SHARE if rho < DEEP_RHO else MOST_PLAIN) if blind else PLAIN_SHARE
    for floor in np.linspace(least, MOST_PLAIN, 9):
        shares = floored(free, floor)
        if rho < DEEP_RHO or failure.variance(shares) <= 1.1 * failure.variance(plain):
            break
    if variance(plain) <= WORTHWHILE * variance(shares):
        shares = plain
    proposals = {**trial.mixture.proposals, **refitted}
    kept = {name: proposals[name] for name, share in zip(names, shares, strict=True) if share}
    mixture = Mixture(trial.mixture.layout, kept, shares[shares > 0])
    return Shared(mixture, failure.variance(shares) or np.inf, tail.variance(shares))
