"""The Lagrange multiplier that keeps the failure rate under a limit.

A proportional and integral controller sets its logarithm (Stooke, Achiam and Abbeel, 2020). It
steers by checks: importance-sampled episodes of the agent itself, at the true noise.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from rsrl.core.checks import Array

TARGET = 1 / 3  # of the limit: an audit can only show a rate to be under one that leaves room
PROPORTIONAL, INTEGRAL = 2.0, 10.0  # the gains: at once, and over the whole plan
RANGE = 4.0  # of each of the two terms, on each side of 0
RECENT, SPANS = 0.15, 15  # the last share of the plan whose checks count, and its parts
ENOUGH = 30  # effective failures, for a rate to steer by
SMOOTHING = 0.1  # the newest batch's share in a running figure
FADING = 0.01  # and in a gap that falls, as it does misleadingly near an action's bound


@dataclass
class Multiplier:
    """The controller's state.

    Attributes:
        log: the logarithm of the multiplier, in units of ``gap``.
        integral: what past errors have added to that.
        gap: the usual difference between the returns of a pair of episodes that do not fail.
        checks: for each recent span of the plan, its number, its checked episodes, and the sums
            of their failures' squared weights and weights.
        least_weight: of the last check's episodes.
    """

    log: float = 0.0
    integral: float = 0.0
    gap: float = 0.0
    checks: list[list[float]] = field(default_factory=list)
    least_weight: float = 1.0

    @property
    def rate(self) -> float:
        """The agent's failure rate, from all the recent checks."""
        episodes = sum(span[1] for span in self.checks)
        return min(sum(span[3] for span in self.checks) / (episodes or 1), 1.0)

    def value(self, failing: float, limit: float) -> float:
        """The price of a failure, when this share of the training episodes fails.

        Dividing by ``failing (1 - failing)`` makes it descend the log odds of failing, so that the
        controller works alike at every rate.
        """
        odds = max(failing * (1 - failing), TARGET * limit)
        return math.exp(self.log) * (self.gap or 1.0) / odds

    def measure_gap(self, returns: Array, failed: Array) -> None:
        """Take in a batch whose halves are its two sides."""
        gaps, either = np.abs(np.subtract(*np.split(returns, 2))), np.add(*np.split(failed, 2))
        if gap := float(np.mean(gaps if either.all() else gaps[~either])):
            self.gap += (SMOOTHING if gap > self.gap else FADING) * (gap - self.gap)

    def record(self, failed: Array, weights: Array, done: float) -> None:
        """Take in a check, with this share of the plan done."""
        now, self.least_weight = int(done * SPANS / RECENT), float(weights.min())
        self.checks = [span for span in self.checks if now - span[0] < SPANS]
        if not self.checks or self.checks[-1][0] != now:
            self.checks.append([now, 0, 0, 0.0])
        new = np.array([0, len(failed), weights**2 @ failed, weights @ failed], float)
        self.checks[-1] = np.add(self.checks[-1], new).tolist()

    def steer(self, limit: float, elapsed: float) -> None:
        """Move the multiplier, after this share of the plan has passed since the last move."""
        error = math.log(self._latest_rate() / (TARGET * limit))
        push = min(max(PROPORTIONAL * error, -RANGE), RANGE)
        if abs(push) < RANGE:  # further off, the integral would wind up on the way
            self.integral = min(max(self.integral + INTEGRAL * elapsed * error, -RANGE), RANGE)
        self.log = max(self.integral + push, -RANGE)

    def _latest_rate(self) -> float:
        """From as few checks as are enough, plus half a failure: seeing none proves little."""
        total = np.zeros(4)
        for span in reversed(self.checks):
            _, episodes, squares, mass = total = total + span
            if mass**2 > ENOUGH * squares:
                break
        return float((mass + self.least_weight / 2) / episodes)
