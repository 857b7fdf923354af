"""The search: rounds of episodes that no estimate counts, and the proposals fitted to them."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsrl.audit.runner import OutOfTime, Runner
from rsrl.audit.samplers.base import Draws, Mixture, Proposal, fresh_seeds
from rsrl.audit.samplers.screening import Screen, normal_scores
from rsrl.audit.samplers.shifts import DEFENSIVE, WIDEST, Gusts, Shifts
from rsrl.core.checks import Array
from rsrl.envs.tape import Tapes
from rsrl.episodes.layout import Layout
from rsrl.episodes.outcomes import Episodes
from rsrl.risk.sample import effective_size, tail_threshold
from rsrl.risk.sampling import search
from rsrl.risk.sampling.facets import facet_proposal, facets_suit

LARGEST_SHARE = 0.55  # of the budget, past which no further part of the search begins
OVERRUN = 2.0  # times the steps of as many plain episodes, at which a round is cut short
FEWEST_TO_FIT = 5  # bad episodes
MOST_TO_FIT = 1500
ELITE = 0.1  # the share of a round that stands in for a tail that it has not reached
TRACED_VALUES = 1_000_000  # of a round's states
# Louder noise shows the ways to fail, but a model that learns from it misjudges the true noise.
LOUDEST_TO_SCREEN = 1.6
LEANING = 1 + 1e-9  # the scale that keeps rounds of leaning noise apart from those of the true one
MILD_SHIFTS, PLANES = "mild shifts", "shifts to planes"
FAILURE_SHIFTS, GUSTS, FAILURE_SCREEN = "shifts", "shifts at any time", "screening"
TAIL_SHIFTS, TAIL_SCREEN = "shifts to the tail", "screening for the tail"


class Round(NamedTuple):
    """Episodes with all normals times ``scale``. Tapes are unscaled, and weights for that scale."""

    mixture: Mixture
    tapes: Tapes
    episodes: Episodes
    ratios: Array  # of each proposal
    weights: Array
    effort: float
    scale: float

    @property
    def failures(self) -> int:
        return int(self.episodes.failed.sum())

    @property
    def rate(self) -> float:
        return float(self.weights @ self.episodes.failed / self.effort)


class Bad(NamedTuple):
    """Episodes to fit a proposal to."""

    tapes: Tapes
    failed_at: Array
    weights: Array


class Search:
    """Keeps the rounds, and hands on those of their episodes that are plain.

    Attributes:
        unit: the episodes of which the rounds' sizes are shares.
    """

    def __init__(self, runner: Runner, layout: Layout, keep: Callable[[Draws], None]) -> None:
        self.runner, self.layout, self._keep, self.rng = runner, layout, keep, runner.rng
        self.unit = runner.episodes
        self.rounds: list[Round] = []
        self.notes: list[str] = []

    @property
    def plain(self) -> Mixture:
        return Mixture.of(self.layout, {})

    @property
    def pilot(self) -> Round:
        """The larger of the plain rounds that it began with."""
        return self.rounds[:2][-1]

    @property
    def spent(self) -> bool:
        """Whether the search has had all that it may."""
        return self.runner.room < (1 - LARGEST_SHARE) * self.runner.episodes

    def size(self, share: float) -> int:
        return math.ceil(share * self.unit)

    def run(self, mixture: Mixture, count: int, scale: float = 1.0) -> Round:
        tapes, plain, effort = mixture.draw(count, self.rng)
        parts = []
        for rows, done in self.runner.pieces(tapes.scaled(scale), *self._limits(count)):
            parts.append(done)
            if scale == 1 and (own := plain[rows]).any():
                ones = np.ones(own.sum())
                self.runner.note_lengths(done.steps[own], ones)
                self._keep(Draws(tapes[rows][own], done[own], ones, len(ones)))
        done = Episodes.join(parts)
        tapes, effort = tapes[: len(done)], effort * len(done) / len(tapes)
        ratios = mixture.ratios(tapes, done.steps)
        weights = 1 / (ratios @ mixture.shares)
        self.rounds.append(Round(mixture, tapes, done, ratios, weights, effort, scale))
        return self.rounds[-1]

    def venture(self, work: Callable[[], object]) -> bool:
        """Do work on draws far past the true ones, which an environment need not survive."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                work()
        except OutOfTime:
            raise
        except Exception as error:
            self.notes.append(f"the search left off where extreme draws raised {error!r}")
            return False
        return True

    def lean(self, count: int, spread: float) -> Round:
        """Offset each column of an episode's noise by one amount throughout.

        Louder noise that is bounded, or that chooses, only flips faster; this holds a side.
        """
        shape = count, self.runner.longest, min(self.runner.draws, WIDEST)
        offsets = spread * self.rng.standard_normal((count, 1, shape[2]))
        tapes = self.plain.draw(count, self.rng)[0]
        tapes = replace(tapes, windows=offsets + self.rng.standard_normal(shape))
        done = self.runner.run(tapes, *self._limits(count))
        tapes, count = tapes[: len(done)], len(done)
        ones = np.ones(count)  # their weights would be of no use; they serve as a start
        self.rounds.append(Round(self.plain, tapes, done, ones[:, None], ones, count, LEANING))
        return self.rounds[-1]

    def climb_to_tail(self, rho: float, budget: int) -> dict[str, Proposal]:
        """Shifts for a tail that lies too deep for a round or two to reach."""

        def loss(vectors: Array) -> Array:
            return -self._run_vectors(vectors).returns

        def target(batch: search.Batch) -> float:
            return tail_threshold(batch.losses, batch.weights, rho)

        climb = search.Search(loss, self.layout.size, budget, self.rng, target, by_excess=True)
        self.venture(lambda: any(climb.settled or self.spent for _ in climb))
        return {TAIL_SHIFTS: Shifts(self.layout, replace(climb.fitted, defensive=DEFENSIVE))}

    def climb_to_planes(self) -> dict[str, Proposal]:
        """Shifts to the planes that the margin is the least of, where the budget pays for them."""
        budget, found = self.runner.episodes // 2, dict[str, Proposal]()

        def excess(vectors: Array) -> Array:
            done = self._run_vectors(vectors)
            near = np.nan_to_num(-done.margin, nan=0.0, posinf=1.0, neginf=0.0)
            return np.where(done.failed, np.maximum(near, 1e-9), np.minimum(near, 0))

        def climb() -> None:
            fit = facet_proposal(excess, self.layout.size, budget, self.rng)
            found[PLANES] = Shifts(self.layout, replace(fit, defensive=DEFENSIVE))

        guided = np.isfinite(self.pilot.episodes.margin).all() and not self.pilot.failures
        if guided and facets_suit(self.layout.size, budget):
            self.venture(climb)
        return found

    def failures(self, scale: float) -> Bad | None:
        """The failures at this scale; where they are too few, those nearest to failing."""

        def importance(each: Round) -> Array:
            return each.weights * each.episodes.failed

        last = self.rounds[-1]
        margins = last.episodes.margin
        if (bad := self._pooled(scale, importance)) or np.isnan(margins).any():
            return bad
        near = margins < np.quantile(margins, ELITE)
        enough = near.sum() >= FEWEST_TO_FIT and last.scale == scale
        return (
            Bad(last.tapes[near], np.zeros(near.sum(), int), last.weights[near]) if enough else None
        )

    def failure_shifts(self, bad: Bad) -> dict[str, Shifts | Gusts]:
        found: dict[str, Shifts | Gusts] = {}
        if self.layout.size:
            found[FAILURE_SHIFTS] = Shifts.fit(self.layout, bad.tapes, bad.weights, self.rng)
        if self.runner.draws and self.runner.longest > 1 and bad.failed_at.all():
            shape = self.runner.longest, self.runner.draws
            found[GUSTS] = Gusts.fit(self.layout, *bad, shape, self.rng)
        return found

    def loud_failures(self) -> Array:
        """The scenarios of the failures at the highest scale, where none was shifted."""
        rounds = [x for x in self.rounds if x.mixture.plain and x.scale != LEANING and x.failures]
        top = max((each.scale for each in rounds), default=0)
        failed = [x.tapes.scenarios[x.episodes.failed] for x in rounds if x.scale == top]
        return np.concatenate([np.zeros((0, self.layout.dim)), *failed])

    def mild_shifts(self) -> dict[str, Proposal]:
        """Shifts of the scenario alone, only as far as loud noise needed.

        Where the scenario only raises the chance ``h`` of failing, the best proposal is
        ``p sqrt(h)``, which lies about half way to the failures at the true noise.
        """
        z = self.loud_failures()
        if len(z) < FEWEST_TO_FIT or not self.layout.dim or not self.runner.draws:
            return {}
        layout, tapes = replace(self.layout, steps=0, width=0), Tapes.of(z, np.zeros(len(z), int))
        return {MILD_SHIFTS: Shifts.fit(layout, tapes, np.ones(len(z)), self.rng)}

    def failure_screen(self, rate: float) -> dict[str, Proposal]:
        """Rank by the least margin. With none, by failure, and by a return that agrees with it."""
        vectors, done = self._examples()
        if not np.isfinite(done.margin).all():
            if done.failed.sum() < FEWEST_TO_FIT or done.failed.all():
                return {}
            losses = normal_scores(-done.returns)
            agreement = np.clip(losses[done.failed].mean() / 2, 0, 1) ** 2
            badness = 3 * done.failed + agreement * losses
        else:
            badness = normal_scores(-done.margin)
            badness = np.maximum(
                badness, np.quantile(badness, 0.3)
            )  # how safe the safe are is moot
        if not self.layout.size or not np.ptp(badness):
            return {}
        return {FAILURE_SCREEN: Screen.fit(self.layout, vectors, badness, rate, self.rng, 2)}

    def tail_proposals(self, rho: float) -> dict[str, Proposal]:
        """Shifts and a screen for the lowest returns."""

        def importance(each: Round) -> Array:
            return each.weights * tail_terms(each, rho, int(ELITE * len(each.weights)))

        if not self.layout.size or not (bad := self._pooled(1.0, importance)):
            return {}
        vectors, done = self._examples()
        return {
            TAIL_SHIFTS: Shifts.fit(self.layout, bad.tapes, bad.weights, self.rng),
            TAIL_SCREEN: Screen.fit(
                self.layout, vectors, normal_scores(-done.returns), rho / 2, self.rng
            ),
        }

    def usual_fall(self) -> float | None:
        """The median return of the failures at the lowest scale that had any."""
        rounds = [each for each in self.rounds if each.failures]
        done = min(rounds, key=lambda each: each.scale).episodes if rounds else None
        return float(np.median(done.returns[done.failed])) if done else None

    def trials(self) -> list[tuple[Array, float]]:
        """Each round at the true noise: its failures' weights, summed and squared; its effort."""
        rounds = [each for each in self.rounds if each.scale == 1]
        hits = (each.weights[each.episodes.failed] for each in rounds)
        return [(np.array([x.sum(), x @ x]), y.effort) for x, y in zip(hits, rounds, strict=True)]

    def mixture(self, proposals: Mapping[str, Proposal], plain: float) -> Mixture:
        return Mixture.of(self.layout, proposals, plain)

    def _pooled(self, scale: float, importance: Callable[[Round], Array]) -> Bad | None:
        """Each round counts for its effective size, so that a poor one cannot spoil a good one."""
        parts = []
        for each in reversed(self.rounds):
            if each.scale == scale and (rows := (weights := importance(each)) > 0).any():
                weights = weights[rows] / weights.sum() * effective_size(weights)
                parts.append(Bad(each.tapes[rows], each.episodes.failed_at[rows], weights))
        if sum(len(part.weights) for part in parts) < FEWEST_TO_FIT:
            return None
        tapes, *others = zip(*parts, strict=True)
        first = slice(MOST_TO_FIT)
        return Bad(Tapes.join(tapes)[first], *(np.concatenate(x)[first] for x in others))

    def _run_vectors(self, vectors: Array) -> Episodes:
        return self.runner.run(self.layout.tapes(vectors, fresh_seeds(len(vectors), self.rng)))

    def _examples(self) -> tuple[Array, Episodes]:
        rounds = [each for each in self.rounds if each.scale <= LOUDEST_TO_SCREEN]
        vectors = np.vstack([each.scale * self.layout.vectors(each.tapes) for each in rounds])
        return vectors, Episodes.join([each.episodes for each in rounds])

    def _limits(self, count: int) -> tuple[int, float]:
        """Every how many steps to trace a round, and the most steps that it may take."""
        width = max((each.episodes.trace.states.shape[1] for each in self.rounds), default=64)
        steps = count * self.runner.length
        stride = math.ceil(steps * max(width, 20) / TRACED_VALUES)
        return stride, OVERRUN * steps if len(self.rounds) > 1 else math.inf


def tail_terms(each: Round, rho: float, fewest: int) -> Array:
    """What each episode adds to the CVaR, up to a constant, in a tail of at least so many."""
    losses = -each.episodes.returns
    weights = each.weights * len(losses) / each.effort
    return np.maximum(losses - tail_threshold(losses, weights, rho, fewest), 0)
