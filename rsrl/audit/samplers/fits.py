"""The proposals that can be fitted to a search's rounds, by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.audit.samplers.base import Proposal, fresh_seeds
from rsrl.audit.samplers.screening import Screen, normal_scores
from rsrl.audit.samplers.search import LEANING, Round, Search
from rsrl.audit.samplers.shifts import DEFENSIVE, Gusts, Shifts
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.risk.sample import effective_size, tail_threshold
from rsrl.risk.sampling.facets import facet_proposal, facets_suit
from rsrl.risk.sampling.search import Batch
from rsrl.risk.sampling.search import Search as Climb

FEWEST_TO_FIT = 5  # bad episodes
MOST_TO_FIT = 1500
ELITE = 0.1  # the share of a round that stands in for a tail that it has not reached
# Louder noise shows the ways to fail, but a model that learns from it misjudges the true noise.
LOUDEST_TO_SCREEN = 1.6
MILD_SHIFTS, PLANES = "mild shifts", "shifts to planes"
FAILURE_SHIFTS, GUSTS, FAILURE_SCREEN = "shifts", "shifts at any time", "screening"
TAIL_SHIFTS, TAIL_SCREEN = "shifts to the tail", "screening for the tail"
SAFEST = 0.3  # the share of margins that a screen takes as equal: how safe they are is moot
FAILED = 3.0  # a failure's badness, in standard deviations, where no margin tells


class Bad(NamedTuple):
    """Episodes to fit a proposal to."""

    tapes: Tapes
    failed_at: Array
    weights: Array


def climb_to_tail(search: Search, rho: float, budget: int) -> dict[str, Proposal]:
    """Shifts for a tail that lies too deep for a round or two to reach."""

    def loss(vectors: Array) -> Array:
        return -_run_vectors(search, vectors).returns

    def target(batch: Batch) -> float:
        return tail_threshold(batch.losses, batch.weights, rho)

    climb = Climb(loss, search.layout.size, budget, search.rng, target, by_excess=True)
    search.venture(lambda: any(climb.settled or search.spent for _ in climb))
    return {TAIL_SHIFTS: Shifts(search.layout, replace(climb.fitted, defensive=DEFENSIVE))}


def climb_to_planes(search: Search) -> dict[str, Proposal]:
    """Shifts to the planes that the margin is the least of, where the budget pays for them."""
    budget, found = search.runner.episodes // 2, dict[str, Proposal]()

    def excess(vectors: Array) -> Array:
        done = _run_vectors(search, vectors)
        near = np.nan_to_num(-done.margin, nan=0.0, posinf=1.0, neginf=0.0)
        return np.where(done.failed, np.maximum(near, 1e-9), np.minimum(near, 0))

    def climb() -> None:
        fit = facet_proposal(excess, search.layout.size, budget, search.rng)
        found[PLANES] = Shifts(search.layout, replace(fit, defensive=DEFENSIVE))

    guided = np.isfinite(search.pilot.episodes.margin).all() and not search.pilot.failures
    if guided and facets_suit(search.layout.size, budget):
        search.venture(climb)
    return found


def worst_at(search: Search, scale: float) -> Bad | None:
    """The failures at this scale; where they are too few, those nearest to failing."""

    def importance(each: Round) -> Array:
        return each.weights * each.episodes.failed

    last = search.rounds[-1]
    margins = last.episodes.margin
    if (bad := _pooled(search, scale, importance)) or np.isnan(margins).any():
        return bad
    near = margins < np.quantile(margins, ELITE)
    enough = near.sum() >= FEWEST_TO_FIT and last.scale == scale
    return Bad(last.tapes[near], np.zeros(near.sum(), int), last.weights[near]) if enough else None


def failure_shifts(search: Search, bad: Bad) -> dict[str, Shifts | Gusts]:
    found: dict[str, Shifts | Gusts] = {}
    if search.layout.size:
        found[FAILURE_SHIFTS] = Shifts.fit(search.layout, bad.tapes, bad.weights, search.rng)
    if search.runner.draws and search.runner.longest > 1 and bad.failed_at.all():
        shape = search.runner.longest, search.runner.draws
        found[GUSTS] = Gusts.fit(search.layout, *bad, shape, search.rng)
    return found


def loud_failures(search: Search) -> Array:
    """The scenarios of the failures at the highest scale, where none was shifted."""
    rounds = [x for x in search.rounds if x.mixture.plain and x.scale != LEANING and x.failures]
    top = max((each.scale for each in rounds), default=0)
    failed = [x.tapes.scenarios[x.episodes.failed] for x in rounds if x.scale == top]
    return np.concatenate([np.zeros((0, search.layout.dim)), *failed])


def mild_shifts(search: Search) -> dict[str, Proposal]:
    """Shifts of the scenario alone, only as far as loud noise needed.

    Where the scenario only raises the chance ``h`` of failing, the best proposal is
    ``p sqrt(h)``, which lies about half way to the failures at the true noise.
    """
    z = loud_failures(search)
    if len(z) < FEWEST_TO_FIT or not search.layout.dim or not search.runner.draws:
        return {}
    layout, tapes = replace(search.layout, steps=0, width=0), Tapes.of(z, np.zeros(len(z), int))
    return {MILD_SHIFTS: Shifts.fit(layout, tapes, np.ones(len(z)), search.rng)}


def failure_screen(search: Search, rate: float) -> dict[str, Proposal]:
    """Rank by the least margin. With none, by failure, and by a return that agrees with it."""
    vectors, done = _examples(search)
    if not np.isfinite(done.margin).all():
        if done.failed.sum() < FEWEST_TO_FIT or done.failed.all():
            return {}
        losses = normal_scores(-done.returns)
        agreement = np.clip(losses[done.failed].mean() / 2, 0, 1) ** 2
        badness = FAILED * done.failed + agreement * losses
    else:
        badness = normal_scores(-done.margin)
        badness = np.maximum(badness, np.quantile(badness, SAFEST))
    if not search.layout.size or not np.ptp(badness):
        return {}
    return {FAILURE_SCREEN: Screen.fit(search.layout, vectors, badness, rate, search.rng, 2)}


def tail_proposals(search: Search, rho: float) -> dict[str, Proposal]:
    """Shifts and a screen for the lowest returns."""

    def importance(each: Round) -> Array:
        return each.weights * tail_terms(each, rho, int(ELITE * len(each.weights)))

    if not search.layout.size or not (bad := _pooled(search, 1.0, importance)):
        return {}
    vectors, done = _examples(search)
    return {
        TAIL_SHIFTS: Shifts.fit(search.layout, bad.tapes, bad.weights, search.rng),
        TAIL_SCREEN: Screen.fit(
            search.layout, vectors, normal_scores(-done.returns), rho / 2, search.rng
        ),
    }


def _pooled(search: Search, scale: float, importance: Callable[[Round], Array]) -> Bad | None:
    """Each round counts for its effective size, so that a poor one cannot spoil a good one."""
    parts = []
    for each in reversed(search.rounds):
        if each.scale == scale and (rows := (weights := importance(each)) > 0).any():
            weights = weights[rows] / weights.sum() * effective_size(weights)
            parts.append(Bad(each.tapes[rows], each.episodes.failed_at[rows], weights))
    if sum(len(part.weights) for part in parts) < FEWEST_TO_FIT:
        return None
    tapes, *others = zip(*parts, strict=True)
    first = slice(MOST_TO_FIT)
    return Bad(Tapes.join(tapes)[first], *(np.concatenate(x)[first] for x in others))


def _run_vectors(search: Search, vectors: Array) -> Episodes:
    return search.runner.run(search.layout.tapes(vectors, fresh_seeds(len(vectors), search.rng)))


def _examples(search: Search) -> tuple[Array, Episodes]:
    rounds = [each for each in search.rounds if each.scale <= LOUDEST_TO_SCREEN]
    vectors = np.vstack([each.scale * search.layout.vectors(each.tapes) for each in rounds])
    return vectors, Episodes.join([each.episodes for each in rounds])


def tail_terms(each: Round, rho: float, fewest: int) -> Array:
    """What each episode adds to the CVaR, up to a constant, in a tail of at least so many."""
    losses = -each.episodes.returns
    weights = each.weights * len(losses) / each.effort
    return np.maximum(losses - tail_threshold(losses, weights, rho, fewest), 0)
