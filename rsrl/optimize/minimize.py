"""Minimise the CVaR of a loss that can be called."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsrl.optimize.descent import Descent
from rsrl.optimize.settings import DescentSettings
from rsrl.optimize.spsa import SPSA
from rsrl.risk.checks import (
    Array,
    InputError,
    Seed,
    check_count,
    check_losses,
    check_values,
    make_rng,
)
from rsrl.risk.estimate import estimate_tail
from rsrl.risk.inputs import input_warnings, resolve_inputs
from rsrl.risk.result import TailEstimate

FEWEST_ITERATIONS = 10


@dataclass(frozen=True)
class Minimum:
    """The parameters found, and their tail on fresh scenarios, with any warnings."""

    x: Array
    tail: TailEstimate
    iterations: int


def minimize_cvar(
    loss: Callable[[Array, Array], ArrayLike],
    x0: ArrayLike,
    dim: int | None = None,
    rho: float = 0.01,
    budget: int = 200_000,
    bounds: ArrayLike | None = None,
    seed: Seed = None,
    *,
    inputs: Any = None,
    **settings: Any,
) -> Minimum:
    """Minimise the mean of the worst ``rho`` of a loss, by CVaR-SPSA.

    Args:
        loss: maps parameters, ``(n, p)``, and scenarios, ``(n, dim)``, to losses, ``(n,)``.
        x0: where to start. The default ``lr`` and ``perturbation`` suit parameters of order 1.
        dim, inputs: the scenario's law, as for ``estimate_tail``.
        budget: the most rows that the loss is given; a tenth estimates the tail at the end.
        bounds: a ``(low, high)`` pair for each parameter, or one pair for all; None for no bound.
            The loss is never called outside them.
        settings: any from ``docs/api.md``, such as ``optimizer="sgd"`` or ``lr``.

    >>> hedge = lambda x, z: x[:, 0] * z[:, 0] + (1 - x[:, 0]) * z[:, 1]
    >>> minimize_cvar(hedge, [0.0], dim=2, rho=1e-4, seed=0).x.round(1)
    array([0.5])
    """
    chosen = DescentSettings.of(rho=rho, **settings)
    x = check_values("x0", np.atleast_1d(x0))
    dim, transform = resolve_inputs(dim, inputs)
    rows = 2 * chosen.directions * chosen.scenarios
    budget = check_count("budget", budget, max(FEWEST_ITERATIONS * rows * 10 // 9 + 1, 1000))
    iterations = budget * 9 // 10 // rows
    rng = make_rng(seed)
    descent = Descent.start(SPSA.start(x, *_box(bounds, x)), dim, chosen, rng)

    def call(parameters: Array, z: Array) -> Array:
        points = transform(z)
        return check_losses(loss(parameters.copy(), points), points)

    late = np.zeros((2, len(x)))  # the last gradients' sum, and their sum of squares
    for i in range(iterations):
        trial = descent.ask(chosen)
        averaging = i >= (1 - chosen.averaging) * iterations
        losses = call(trial.parameters, trial.scenarios)
        gradient = descent.tell(trial, losses, chosen, chosen.rho, averaging)
        if i >= 0.7 * iterations:
            late += gradient, gradient**2

    best = descent.spsa.average
    tail = estimate_tail(
        lambda z: call(np.tile(best, (len(z), 1)), z), dim, rho, budget - iterations * rows, rng
    )
    warnings = input_warnings(inputs) + tail.warnings + _still_moving(descent.spsa, late, chosen)
    return Minimum(best, replace(tail, warnings=warnings), iterations)


def _still_moving(spsa: SPSA, late: Array, settings: DescentSettings) -> tuple[str, ...]:
    """Warn where the last gradients agree on a way down that no bound blocks."""
    pull = late[0] / np.sqrt(late[1] + 1e-300)
    room = np.where(pull > 0, spsa.average - spsa.low, spsa.high - spsa.average)
    moving = np.flatnonzero((np.abs(pull) > 4) & (room > settings.lr))
    if not moving.size:
        return ()
    return (
        f"x[{moving[0]}] was still moving when the budget ran out, so x is not the minimum; "
        "raise the budget or lr, or start again from x",
    )


def _box(bounds: ArrayLike | None, x: Array) -> tuple[Array, Array]:
    try:
        pairs = np.array((None, None) if bounds is None else bounds, object)
        pairs = np.broadcast_to(pairs, (len(x), 2))
        low, high = np.where(pairs == None, (-np.inf, np.inf), pairs).astype(float).T  # noqa: E711
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be one (low, high) pair, or {len(x)} of them, got {bounds!r}"
        ) from None
    for i in np.flatnonzero(~((low <= x) & (x <= high))):
        raise InputError(
            f"x0[{i}] = {x[i]:g} is outside its bounds ({low[i]:g}, {high[i]:g}); move it inside"
        )
    return low, high
