"""Far tails of a loss that can be called, by adaptive importance sampling."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, TypeVar

from numpy.typing import ArrayLike

from rsrl.core.checks import (
    Array,
    InputError,
    Seed,
    check_count,
    check_losses,
    check_number,
    check_rho,
    make_rng,
)
from rsrl.core.limits import MAX_STEPS
from rsrl.core.results import Exceedance, TailEstimate, figure_of
from rsrl.risk.inputs import Inputs, input_warnings, resolve_inputs
from rsrl.risk.sample import tail_threshold
from rsrl.risk.sampling.proposal import Proposal
from rsrl.risk.sampling.search import Batch, Search
from rsrl.risk.sampling.tally import ExceedanceTally, TailTally

SMALLEST_BUDGET = 100  # fewer calls give no usable interval

Loss = Callable[[Array], ArrayLike]
Result = TypeVar("Result", TailEstimate, Exceedance, covariant=True)


class Tally(Protocol[Result]):
    """Sums weighted losses into an estimate."""

    def add(self, losses: Array, weights: Array) -> None: ...

    def estimate(self, calls: int) -> Result: ...


def estimate_tail(
    loss: Loss,
    dim: int | None = None,
    rho: float = 0.01,
    budget: int = 20_000,
    seed: Seed = None,
    *,
    inputs: Inputs = None,
    tolerance: float | None = None,
    callback: Callable[[TailEstimate, Proposal], object] | None = None,
) -> TailEstimate:
    """VaR and CVaR of the upper tail of a loss, however small its mass.

    ``CVaR = VaR + E[w (L - VaR)+] / rho``, over draws from a mixture of shifted normals that
    adapts to the tail, with likelihood ratios ``w``. After "Extreme Risk Measures: Estimation and
    Optimization via Stochastic Approximation".

    Args:
        loss: maps inputs, ``(n, dim)``, to losses, ``(n,)``. It must be finite far from the mean.
        dim: the number of inputs, when they are independent standard normals.
        rho: the tail's mass.
        budget: the most rows that the loss is given, in all.
        seed: an int or a generator.
        inputs: instead of ``dim``, the inputs' laws: SciPy distributions or fitted models.
        tolerance: stop once the interval's half-width is at most this fraction of ``|cvar|``.
        callback: gets the estimate so far and the proposal after each batch.

    Returns:
        The estimate with its 95% interval, and a warning for each reason not to trust it.

    Raises:
        InputError: an argument is out of range, or the loss is not one finite number per row.

    >>> estimate = estimate_tail(lambda z: z[:, 0], dim=10, rho=1e-6, seed=0)
    >>> abs(estimate.cvar - 4.948) < 0.01  # the closed form
    True
    """
    warnings = check_rho(rho) + input_warnings(inputs)

    def target(batch: Batch) -> float:
        return tail_threshold(batch.losses, batch.weights, rho)

    search = _search(loss, dim, inputs, budget, seed, target, by_excess=True)
    estimate = _run(search, partial(TailTally, float(rho)), tolerance, callback)
    return replace(estimate, warnings=warnings + estimate.warnings)


def estimate_exceedance(
    loss: Loss,
    threshold: float,
    dim: int | None = None,
    budget: int = 20_000,
    seed: Seed = None,
    *,
    inputs: Inputs = None,
    tolerance: float | None = None,
    callback: Callable[[Exceedance, Proposal], object] | None = None,
) -> Exceedance:
    """The probability that a loss is strictly above a threshold, however small it is.

    The other arguments are those of `estimate_tail`. A loss that grows towards the threshold
    guides the search, and does better than one that is only 0 or 1.

    Returns:
        ``E[w 1(L > threshold)]`` with its 95% interval, and any warnings.

    Raises:
        InputError: as for `estimate_tail`.

    >>> estimate = estimate_exceedance(lambda z: z[:, 0], 5.2, dim=10, seed=0)
    >>> f"{estimate.probability:.0e}"
    '1e-07'
    """
    threshold = check_number("threshold", threshold, -math.inf)
    search = _search(loss, dim, inputs, budget, seed, lambda _: threshold, by_excess=False)
    estimate = _run(search, partial(ExceedanceTally, threshold), tolerance, callback)
    return replace(estimate, warnings=input_warnings(inputs) + estimate.warnings)


def _search(
    loss: Loss,
    dim: int | None,
    inputs: Inputs,
    budget: int,
    seed: Seed,
    target: Callable[[Batch], float],
    by_excess: bool,
) -> Search:
    if not callable(loss):
        raise InputError(
            f"loss must be a function of the inputs, got {type(loss).__name__}; "
            "for values that you already have, use sample_tail"
        )
    dim, transform = resolve_inputs(dim, inputs)
    budget = check_count("budget", budget, SMALLEST_BUDGET, MAX_STEPS)

    def checked(z: Array) -> Array:
        points = transform(z)
        return check_losses(loss(points), points)

    return Search(checked, dim, budget, make_rng(seed), target, by_excess)


def _run(
    search: Search,
    new_tally: Callable[[], Tally[Result]],
    tolerance: float | None,
    callback: Callable[[Result, Proposal], object] | None,
) -> Result:
    if tolerance is not None:
        check_number("tolerance", tolerance, above=True)
    tally = new_tally()
    for batch, afresh in search:
        if afresh:
            tally = new_tally()
        tally.add(batch.losses, batch.weights)
        if callback is not None:
            callback(tally.estimate(search.calls), search.proposal)
        if tolerance is not None and search.settled and search.lowest < search.highest:
            estimate = tally.estimate(search.calls)
            if _precision(estimate) <= tolerance and not estimate.warnings:
                return estimate
    estimate = tally.estimate(search.calls)
    warnings = estimate.warnings + search.warnings
    if tolerance is not None and _precision(estimate) > tolerance:
        warnings += (
            f"the budget ran out at a relative precision of {_precision(estimate):.2g}, short of "
            f"tolerance={tolerance:g}; raise the budget",
        )
    return replace(estimate, warnings=warnings)


def _precision(estimate: TailEstimate | Exceedance) -> float:
    """The interval's half-width as a fraction of the estimate."""
    value, low, high = figure_of(estimate)
    return (high - low) / 2 / abs(value) if value else math.inf
