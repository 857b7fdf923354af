"""Running estimates from weighted batches, in memory that does not grow with their number."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from rsrl.core.checks import Array
from rsrl.core.results import Z95, Exceedance, TailEstimate
from rsrl.risk.sample import effective_size, tail_threshold

BLOCK = 20_000  # values folded into the sums at once
FEWEST_EFFECTIVE = 50
HEAVIEST = 0.8  # a tail exponent of 1 or more makes CVaR infinite


@dataclass(frozen=True)
class Terms:
    """Sums over the non-negative terms of a mean, in a unit that keeps their squares in range."""

    n: int = 0
    unit: float = 0.0  # the largest term
    total: float = 0.0
    squares: float = 0.0

    def plus(self, terms: Array) -> "Terms":
        unit = max(self.unit, float(terms.max()))
        if unit == 0:
            return replace(self, n=self.n + len(terms))
        old, new = self.unit / unit, terms / unit
        return Terms(
            self.n + len(terms),
            unit,
            self.total * old + float(new.sum()),
            self.squares * old**2 + float(new @ new),
        )

    @property
    def mean(self) -> float:
        return self.unit * (self.total / self.n)

    @property
    def error(self) -> float:
        spread = max(self.squares - self.total**2 / self.n, 0)
        return self.unit * (spread / self.n / max(self.n - 1, 1)) ** 0.5

    @property
    def ess(self) -> float:
        return self.total**2 / self.squares if self.squares else 0.0

    def warnings(self) -> tuple[str, ...]:
        """Reasons why the terms' variance may be understated."""
        if self.ess < FEWEST_EFFECTIVE:
            return (
                f"the estimate rests on about {self.ess:.3g} effective points in the tail, and "
                f"{FEWEST_EFFECTIVE} are needed; raise the budget",
            )
        if self.squares < 5 and self.total < 50:  # one term is 20% of the variance, 2% of the sum
            return (
                f"one point carries {1 / self.squares:.0%} of the variance, so the sampler may "
                "cover part of the tail poorly; raise the budget",
            )
        return ()


class TailTally:
    """VaR and ``CVaR = VaR + E[w (L - VaR)+] / rho``.

    They are exact for one block. Beyond it, VaR is the running mean of the blocks' quantiles,
    and each block's excess is taken over the VaR of its time.
    """

    def __init__(self, rho: float) -> None:
        self.rho = rho
        self.block: list[tuple[Array, Array]] = []
        self.excess = Terms()
        self.threshold = 0.0
        self.base = 0.0  # the mean of the thresholds that the excesses were taken over
        self.ties = self.exponent = 0.0

    def add(self, losses: Array, weights: Array) -> None:
        # The last block is never a short one, whose quantile would be poor.
        if sum(len(part) for part, _ in self.block) >= 2 * BLOCK:
            half = len(self.block) // 2
            self._fold(self.block[:half])
            del self.block[:half]
        self.block.append((losses, weights))

    def estimate(self, calls: int) -> TailEstimate:
        final = copy(self)
        final._fold(self.block)
        excess = final.excess
        cvar, half = final.base + excess.mean / self.rho, Z95 * excess.error / self.rho
        flat = excess.unit == 0  # the tail is one atom
        warnings = () if flat and final.ties >= FEWEST_EFFECTIVE else excess.warnings()
        if final.exponent > HEAVIEST:
            warnings += (
                f"the tail falls like a power of index {1 / final.exponent:.2g}; at 1 or below "
                "CVaR is infinite, and only value_at_risk has a meaning",
            )
        ess = final.ties if flat else excess.ess
        interval = (cvar - half, cvar + half)
        return TailEstimate(final.threshold, cvar, interval, self.rho, calls, ess, warnings)

    def _fold(self, block: list[tuple[Array, Array]]) -> None:
        losses, weights = map(np.concatenate, zip(*block, strict=True))
        share = len(losses) / (self.excess.n + len(losses))
        self.threshold += share * (tail_threshold(losses, weights, self.rho) - self.threshold)
        self.base += share * (self.threshold - self.base)
        self.excess = self.excess.plus(weights * np.maximum(losses - self.threshold, 0))
        self.ties += effective_size(weights[losses == self.threshold])
        self.exponent += share * (_exponent(losses, weights, self.rho) - self.exponent)


def _exponent(losses: Array, weights: Array, rho: float) -> float:
    """Pickands' estimate of the tail's exponent, from three quantiles deep in it; 0 if unknown."""
    step = 10
    rho = min(rho, 0.5)
    low, middle, high = (tail_threshold(losses, weights, rho / step**k) for k in range(3))
    atom = np.count_nonzero(losses == low) > 1
    if atom or not low < middle < high or np.count_nonzero(losses > high) < 10:
        return 0.0
    return float(np.log((high - middle) / (middle - low)) / np.log(step))


class ExceedanceTally:
    """``P(L > threshold) = E[w 1(L > threshold)]``."""

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.hits = Terms()
        self.heaviest = 0.0  # of all the weights, in the tail or not

    def add(self, losses: Array, weights: Array) -> None:
        self.hits = self.hits.plus(np.where(losses > self.threshold, weights, 0.0))
        self.heaviest = max(self.heaviest, float(weights.max()))

    def estimate(self, calls: int) -> Exceedance:
        """The interval is Fay and Feuer's for a weighted count: its top allows one more hit."""
        hits = self.hits
        mean, error, extra = hits.mean, hits.error, (hits.unit or self.heaviest) / hits.n
        widened = float(np.hypot(error, extra))
        low, high = (
            gamma_quantile(mean, error, 0.025),
            gamma_quantile(mean + extra, widened, 0.975),
        )
        if mean > 0.5:  # then it is the misses that are few
            low = max(1 - gamma_quantile(max(1 - mean, 0) + extra, widened, 0.975), 0)
        warnings = hits.warnings() if mean < 0.5 else ()
        if mean == 0:
            warnings = (
                f"no sampled loss passed {self.threshold:g}, so only the top of the interval "
                "has a meaning; raise the budget, or pass a loss that grows towards failure",
            )
        interval = (min(low, 1.0), min(high, 1.0))
        return Exceedance(min(mean, 1.0), interval, self.threshold, calls, hits.ess, warnings)


def gamma_quantile(mean: float, deviation: float, level: float) -> float:
    """Of the gamma law with this mean and standard deviation."""
    if deviation == 0 or mean == 0:
        return mean
    shape = (mean / deviation) ** 2
    return mean * float(gammaincinv(shape, level)) / shape
