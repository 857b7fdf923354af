"""One step of the cross-entropy method: from the batches so far to the next proposals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.risk.sample import effective_size
from rsrl.sampling.config import LIMITS, SearchConfig
from rsrl.sampling.exploration import SingleDraws
from rsrl.sampling.mixture import Proposal, Role
from rsrl.sampling.scores import unusual_columns
from rsrl.sampling.screening import Screen, nearness_to_failure, normal_scores
from rsrl.sampling.shares import value_at_risk
from rsrl.sampling.shifts import ScenarioShifts, WindowShifts
from rsrl.sampling.space import Batch, Examples, Space

FAILURES, TAIL = "failures", "tail"
SINGLE_DRAWS, BIASES = "single draws", "biases"
SHIFTS, WINDOWS, SCREENING = "shifts", "shifts at any time", "screening"


@dataclass(frozen=True)
class SearchState:
    """What a search has learnt.

    Attributes:
        targets: what it steers towards, each with the weight of its relative variance.
        batches: every round so far, the first two of which are Monte Carlo.
    """

    space: Space
    rho: float
    targets: Mapping[str, float] = field(default_factory=dict)
    batches: tuple[Batch, ...] = ()
    proposals: Mapping[Role, Proposal] = field(default_factory=dict)

    def after(self, batch: Batch) -> "SearchState":
        space = self.space.including(batch.episodes)
        return replace(self, space=space, batches=(*self.batches, batch))

    def at(self, scale: float) -> list[Batch]:
        return [batch for batch in self.batches if batch.scale == scale]

    def failure_return(self) -> float | None:
        """The median return of the failures at the lowest scale that had any."""
        failing = [batch for batch in self.batches if batch.episodes.failed.any()]
        if not failing:
            return None
        done = min(failing, key=lambda batch: batch.scale).episodes
        return float(np.median(done.returns[done.failed]))


def adapt(state: SearchState, config: SearchConfig, rng: np.random.Generator) -> SearchState:
    """Fit every kind of proposal to each target's episodes at the true noise.

    A proposal that there is nothing to fit to stays as it was.
    """
    proposals = dict(state.proposals)
    for target in state.targets:
        found = failures(state, 1.0, config) if target == FAILURES else _tail(state, config)
        if found is None:
            continue
        proposals |= shifts(state.space, found, target, config, rng)
        if SINGLE_DRAWS not in config.without:
            proposals[Role(SINGLE_DRAWS, target)] = SingleDraws.fit(
                state.space, found, config.shifts
            )
        if SCREENING not in config.without and len(
            unusual_columns(found.tapes.scenarios, found.weights)
        ):
            proposals.update(_screen(state, target, config, rng))
    return replace(state, proposals=proposals)


def shifts(
    space: Space, examples: Examples, target: str, config: SearchConfig, rng: np.random.Generator
) -> dict[Role, ScenarioShifts | WindowShifts]:
    fitted: dict[Role, ScenarioShifts | WindowShifts] = {}
    if space.dim and SHIFTS not in config.without:
        fitted[Role(SHIFTS, target)] = ScenarioShifts.fit(space, examples, config.shifts, rng)
    if space.width and WINDOWS not in config.without:
        fitted[Role(WINDOWS, target)] = WindowShifts.fit(space, examples, config.shifts, rng)
    return fitted


def failures(state: SearchState, scale: float, config: SearchConfig) -> Examples | None:
    """The failures at this scale; where they are too few, the episodes with the least margin."""
    found = _pooled(state, scale, lambda done: done.failed, config)
    margins = state.at(scale)[-1].episodes.margin
    if found is not None or np.isnan(margins).any():
        return found
    least = np.quantile(margins, config.common_rate)
    return _pooled(state, scale, lambda done: done.margin < least, config)


def _tail(state: SearchState, config: SearchConfig) -> Examples | None:
    """The episodes by what they add to the CVaR; short of a deep tail, the worst so far."""
    last = state.at(1.0)[-1]
    level = value_at_risk(last, state.rho, int(config.common_rate * len(last.weights)))
    return _pooled(state, 1.0, lambda done: np.maximum(-done.returns - level, 0), config)


def _pooled(
    state: SearchState, scale: float, terms: Callable[[Episodes], Array], config: SearchConfig
) -> Examples | None:
    """Each batch counts for its effective size, so that a poor one cannot spoil a good one."""
    parts = []
    for batch in reversed(state.at(scale)):
        done = batch.episodes
        weights = batch.weights * terms(done)
        if (rows := weights > 1e-12 * weights.max()).any():
            weights = weights[rows] / weights.sum() * effective_size(weights)
            ends = np.where(done.failed_at > 0, done.failed_at, done.steps)
            parts.append(Examples(batch.tapes[rows], ends[rows], weights))
    if sum(len(part.weights) for part in parts) < config.fewest_to_fit:
        return None
    tapes, *others = zip(*parts, strict=True)
    latest = slice(config.most_to_fit)
    joined = Tapes.join(tapes)[latest].under(state.space.sources)
    return Examples(joined, *(np.concatenate(column)[latest] for column in others))


def _screen(
    state: SearchState, target: str, config: SearchConfig, rng: np.random.Generator
) -> Iterator[tuple[Role, Screen]]:
    """Learn from the true noise and the next scale. Louder noise would mislead the model."""
    batches = [batch for batch in state.batches if batch.scale <= config.noise_step]
    sources = state.space.sources
    scenarios = np.vstack([x.scale * x.tapes.under(sources).scenarios for x in batches])
    done = Episodes.join([batch.episodes for batch in batches])
    if target == FAILURES:
        badness, top = nearness_to_failure(done), state.at(1.0)[-1].rate
    else:
        badness, top = normal_scores(-done.returns), state.rho / 2
    latest = slice(-LIMITS.round_episodes, None)
    if np.ptp(badness):
        screen = Screen.fit(scenarios[latest], badness[latest], top, config.screen, rng)
        yield Role(SCREENING, target), screen
