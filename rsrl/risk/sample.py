"""The exact tail of a sample, with or without weights."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, InputError, check_choice, check_rho, check_values
from rsrl.core.results import Z95, TailEstimate

FEWEST_IN_TAIL = 20  # below this, the interval's normal approximation is poor
Tail = Literal["upper", "lower"]


def sample_tail(
    values: ArrayLike,
    rho: float = 0.01,
    weights: ArrayLike | None = None,
    tail: Tail = "upper",
) -> TailEstimate:
    """VaR and CVaR of a sample: ``CVaR = VaR + E[(L - VaR)+] / rho`` (Rockafellar and Uryasev).

    The point on the tail's boundary counts fractionally. ``weights`` are relative: they are
    divided by their sum. The interval assumes independent values.

    Returns:
        The estimate with its 95% interval, and a warning if the tail holds too few values.

    Raises:
        InputError: ``rho`` is outside (0, 1], the values are empty or not finite, or the weights
            are negative, all zero or of another length.

    >>> estimate = sample_tail(range(1, 101), rho=0.025)
    >>> estimate.value_at_risk, round(estimate.cvar, 6)
    (98.0, 99.2)
    """
    check_choice("tail", tail, ("upper", "lower"))
    array = check_values("values", values)
    ratios = np.ones(len(array)) if weights is None else _unit_mean(weights, len(array))
    if tail == "upper":
        return weighted_tail(array, ratios, rho, self_normalised=True)
    return mirrored(weighted_tail(-array, ratios, rho, self_normalised=True))


def weighted_tail(
    losses: Array, weights: Array, rho: float, *, self_normalised: bool = False
) -> TailEstimate:
    """The upper tail of losses whose weights have mean 1.

    That is the expected mean for likelihood ratios, and the exact one if ``self_normalised``.
    """
    warnings = check_rho(rho)
    threshold = tail_threshold(losses, weights, rho)
    excess = np.maximum(losses - threshold, 0) / rho
    unit = float(excess.max()) or 1.0  # so that squares neither overflow nor vanish
    terms = weights * excess / unit
    residuals = terms - terms.mean() * (weights if self_normalised else 1)
    cvar = threshold + unit * float(terms.mean())
    half = Z95 * unit * float(np.sqrt(np.sum(residuals**2) / len(terms) / max(len(terms) - 1, 1)))

    above = np.where(losses > threshold, weights, 0)
    atom = np.where(losses == threshold, weights, 0)
    ess = effective_size(above + atom * max(rho * len(losses) - above.sum(), 0) / atom.sum())
    if np.count_nonzero(above):  # a plateau at the threshold says nothing of what lies beyond
        ess = min(ess, effective_size(above) + 1)
    enough = min(ess, rho * len(losses)) if self_normalised else ess
    if enough < FEWEST_IN_TAIL:
        warnings += (
            f"the sample is too small for rho={rho:g}: its tail holds about {enough:.3g} of "
            f"{len(losses):,} values, and {FEWEST_IN_TAIL} are needed; take more, or raise rho",
        )
    interval = cvar - half, cvar + half
    return TailEstimate(threshold, cvar, interval, float(rho), len(losses), ess, warnings)


def tail_threshold(losses: Array, weights: Array, rho: float, fewest: int = 0) -> float:
    """The smallest loss that has a mass of at most ``rho`` above it; a point's mass is ``w / n``.

    It is lowered, if need be, until ``fewest`` points rank above it.
    """
    if not weights.all():
        rho *= len(weights) / np.count_nonzero(weights)
        losses, weights = losses[weights > 0], weights[weights > 0]
    order = np.argsort(losses)[::-1]
    mass = np.cumsum(weights[order])
    inside = int(np.searchsorted(mass, rho * len(losses) * (1 + 1e-12), side="right"))
    return float(losses[order[min(max(inside, fewest), len(losses) - 1)]])


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, ``(sum w)^2 / sum w^2``."""
    if not weights.any():
        return 0.0
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / np.sum(relative**2))


def mirrored(estimate: TailEstimate) -> TailEstimate:
    """Turn the upper tail of ``-x`` into the lower tail of ``x``."""
    low, high = estimate.cvar_interval
    return replace(
        estimate,
        value_at_risk=0.0 - estimate.value_at_risk,
        cvar=0.0 - estimate.cvar,
        cvar_interval=(0.0 - high, 0.0 - low),
    )


def _unit_mean(weights: ArrayLike, size: int) -> Array:
    array = check_values("weights", weights)
    if len(array) != size:
        raise InputError(f"got {len(array)} weights for {size} values; pass one weight per value")
    negative = np.flatnonzero(array < 0)
    if negative.size:
        raise InputError(f"weights[{negative[0]}] is {array[negative[0]]}; none may be negative")
    if not array.any():
        raise InputError("all weights are zero; at least one must be positive")
    array = array / array.max()
    return array / array.mean()
