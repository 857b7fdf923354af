"""Keeping failures in view as they get rare: the noise ladder, and the multiplier on failures.

Training runs at ``scale`` times the noise, where a tail that was rare has the mass ``TAIL``. Part
of each batch is focused: drawn in the middle of that tail, in the directions in which the others
went wrong. Checks of the agent itself, importance-sampled at the true noise, measure its rate.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes
from rsrl.risk.sample import tail_threshold
from rsrl.risk.sampling.proposal import Proposal

TAIL = 0.06
EDGE, MIDDLE = -float(ndtri(TAIL)), 2.0  # of that tail, in standard deviations
SHALLOWEST = 0.5  # that the focus may lie
MOST_FAILING = 0.25  # of the episodes that are not focused; above it, the noise comes down
FRONTIER = 0.6  # the same of the focused ones: where all fail, nothing rewards care
MOST_FOCUSED = 0.75  # of a batch: the others must find new ways to fail
CLIMB = 0.3  # of the scale's logarithm in an iteration, for each unit that the share is off by
SMOOTHING = 0.1  # the newest batch's share in a running figure
FADING = 0.01  # the same for a gap that shrinks, as it does near an action's bound
RECENT, SPANS = 0.15, 15  # the last share of the plan whose checks count, and its parts
ENOUGH = 30  # effective failures, for a rate to steer by
ROOM = 1 / 3  # of a limit, to aim at: an audit can only show a rate to be under one with room
PROPORTIONAL, INTEGRAL = 2.0, 10.0  # the pressure's gains: at once, and over the whole plan
GENTLE_PROPORTIONAL, GENTLE_INTEGRAL = 0.5, 5.0  # the same after a warm-up
GENTLE_MULTIPLIER = 0.1  # the most there: at about 1, Hopper gives up its gait and stands
FARTHEST = 2.0  # the logarithm of a rate over its aim counts up to this
EVEN = 4.0  # the pressure at which the multiplier is 1, and the noise at most e times its own


@dataclass
class Ladder:
    """What is known of the agent's failures, and what is done about them.

    Attributes:
        steerable: whether the environment's noise can be raised.
        share: of the perturbed policies' episodes that fail at ``scale``, smoothed.
        depth: how far out the focus lies, in standard deviations of the raised noise.
        checks: for each recent span of the plan, its number, its checked episodes, and the sums
            of their failures' squared weights and weights.
        weight: the least of the last check's weights.
        gap: the usual difference between the returns of a pair, which is the multiplier's unit.
        pressure: how hard a limit on failures is pressed, from 0 up.
        built_up: what past rates have added to the pressure.
        collapse: the return under which the last batch's episodes lay outside the ``fence``.
    """

    steerable: bool = False
    scale: float = 1.0
    share: float = 0.0
    depth: float = EDGE
    checks: list[list[float]] = field(default_factory=list)
    weight: float = 1.0
    gap: float = 0.0
    pressure: float = 0.0
    built_up: float = 0.0
    collapse: float | None = None

    @property
    def rate(self) -> float:
        """The agent's failure rate at the true noise, as far as the checks have seen."""
        return min(sum(span[3] for span in self.checks) / (self.checked or 1), 1.0)

    @property
    def checked(self) -> float:
        """The episodes that ``rate`` rests on."""
        return sum(span[1] for span in self.checks)

    @property
    def _latest_rate(self) -> float:
        """From as few checks as are enough, and half a failure more: seeing none proves little."""
        total = np.zeros(4)
        for span in reversed(self.checks):
            _, episodes, squares, mass = total = total + span
            if mass**2 > ENOUGH * squares:
                break
        return float((mass + self.weight / 2) / episodes) if self.checks else self.share

    @property
    def reached(self) -> float:
        """The tail that is trained on, which is wider than the failures."""
        return min(max(self.tail, 2 * self.rate), 1.0)

    @property
    def tail(self) -> float:
        """The mass at the true noise of a half-space that has ``TAIL`` at this scale."""
        return float(ndtr(-EDGE * self.scale))

    def place_fence(self, returns: Array, weights: Array, fence: float) -> None:
        """By medians, which hold while under half collapse; the ladder lets a quarter fail."""
        median = partial(tail_threshold, weights=weights / weights.mean(), rho=0.5)
        middle = median(returns)
        self.collapse = middle - fence * median(np.abs(returns - middle))

    def with_collapses(self, episodes: Episodes) -> Episodes:
        """The episodes, of which those outside any fence have now ended in failure."""
        if self.collapse is None:
            return episodes
        out = episodes.discounted < self.collapse
        failed_at = np.where(out & ~episodes.failed, episodes.steps, episodes.failed_at)
        return replace(episodes, failed_at=failed_at, fatal=episodes.fatal | out)

    def meet(self, failed: Array, weights: Array) -> None:
        """Take in a batch of the perturbed policies."""
        self.share += SMOOTHING * (float(np.mean(weights * failed)) - self.share)
        if (focused := failed[weights == 0]).size:
            depth = self.depth + CLIMB * (FRONTIER - float(focused.mean()))
            self.depth = min(max(depth, SHALLOWEST), MIDDLE)

    def compare(self, losses: Array) -> None:
        """Take in a batch whose halves are its two sides, unless a bound keeps them alike."""
        if gaps := np.abs(np.subtract(*np.split(losses, 2))).mean():
            self.gap += (SMOOTHING if gaps > self.gap else FADING) * (float(gaps) - self.gap)

    def check(self, failed: Array, weights: Array, done: float) -> None:
        """Take in a batch of the agent's own, with this share of the plan done."""
        now, self.weight = int(done * SPANS / RECENT), float(weights.min())
        self.checks = [span for span in self.checks if now - span[0] < SPANS]
        if not self.checks or self.checks[-1][0] != now:
            self.checks.append([now, 0, 0, 0.0])
        new = np.array([0, len(failed), weights**2 @ failed, weights @ failed], float)
        self.checks[-1] = np.add(self.checks[-1], new).tolist()

    def climb(self, highest: float) -> None:
        scale = self.scale * math.exp(CLIMB * (MOST_FAILING - self.share))
        self.scale = max(min(scale, highest), 1.0)

    def press(self, limit: float, elapsed: float, gently: bool) -> None:
        """Move the pressure, after this share of the plan; ``gently``, it builds up from none."""
        rate = self._latest_rate
        error = float(np.clip(np.log(max(rate / (ROOM * limit), 1e-9)), -FARTHEST, FARTHEST))
        if gently:
            self.built_up = min(max(self.built_up + GENTLE_INTEGRAL * elapsed * error, 0.0), EVEN)
            self.pressure = max(self.built_up + GENTLE_PROPORTIONAL * error, 0.0)
            return
        if abs(error) < FARTHEST:  # or it would wind up on the way there
            self.built_up = min(max(self.built_up + INTEGRAL * elapsed * error, -EVEN), EVEN)
        self.pressure = max(EVEN + self.built_up + PROPORTIONAL * error, 0.0)

    def penalties(self, failed: Array, limit: float, gently: bool) -> Array:
        """What failing adds to a run's loss.

        A penalty of ``m gap / (share (1 - share))`` descends ``m gap`` times the log odds of
        failing, so ``m`` has no unit.
        """
        odds = max(self.share * (1 - self.share), ROOM * limit)
        multiplier = min(math.exp(self.pressure - EVEN), GENTLE_MULTIPLIER if gently else math.inf)
        return failed * (multiplier * (self.gap or 1.0) / odds)

    def draw(
        self, proposal: Proposal, n: int, focus: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Scenarios, before they are scaled, and weights that leave out the focused ones."""
        z, weights = rng.standard_normal((n, proposal.means.shape[1])), np.ones(n)
        if proposal.means.any():
            rows = rng.permutation(n)[: int(min(focus, MOST_FOCUSED) * n)]
            chosen = rng.choice(len(proposal.shares), len(rows), p=proposal.shares)
            directions = _directions(proposal)[chosen]
            along = np.sum(z[rows] * directions, axis=1, keepdims=True)
            z[rows] += (self.depth + along / self.scale - along) * directions
            weights[rows] = 0
        return z, weights / weights.mean()

    def checking(self, proposal: Proposal) -> Proposal:
        """A proposal for the true noise: at the focus, and half way to it."""
        if self.scale == 1:
            return proposal
        focus = self.depth * self.scale * _directions(proposal)
        return Proposal(np.vstack([focus, focus / 2]), np.tile(proposal.shares / 2, 2), 0.25)


def scale_for(rho: float) -> float:
    """The noise at which a half-space of this mass has ``TAIL``."""
    return -float(ndtri(rho)) / EDGE


def _directions(proposal: Proposal) -> Array:
    lengths = np.linalg.norm(proposal.means, axis=1, keepdims=True)
    return proposal.means / np.where(lengths, lengths, 1.0)
