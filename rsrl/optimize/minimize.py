"""Minimise the CVaR of a loss that can be called."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, Seed, check_count, check_losses, make_rng
from rsrl.core.display import Displayed, Table, number, span
from rsrl.core.limits import MAX_STEPS
from rsrl.core.results import HEADER, TailEstimate
from rsrl.optimize.optimizer import CVaROptimizer
from rsrl.optimize.settings import DescentSettings
from rsrl.risk.estimate import estimate_tail
from rsrl.risk.inputs import Inputs, resolve_inputs

FEWEST_ITERATIONS = 10  # a smaller budget would hardly leave x0


@dataclass(frozen=True)
class Minimum(Displayed):
    """The parameters found, and their tail on fresh scenarios, with any warnings.

    Attributes:
        x: the average of the last iterates.
        tail: of the loss at ``x``.
        iterations: how many the budget allowed.
    """

    x: Array
    tail: TailEstimate
    iterations: int

    def _tables(self) -> list[Table]:
        tail = self.tail
        rows = [HEADER, *([f"x[{i}]", number(value), ""] for i, value in enumerate(self.x))]
        rows.append([f"CVaR at {tail.rho:g}", number(tail.cvar), span(tail.cvar_interval)])
        return [Table(f"Minimum after {self.iterations:,} iterations", rows, tail.warnings)]


def minimize_cvar(
    loss: Callable[[Array, Array], ArrayLike],
    x0: ArrayLike,
    dim: int | None = None,
    rho: float = 0.01,
    budget: int = 200_000,
    bounds: ArrayLike | None = None,
    seed: Seed = None,
    *,
    inputs: Inputs = None,
    **settings: object,
) -> Minimum:
    """Minimise the mean of the worst ``rho`` of a loss, by CVaR-SPSA.

    Args:
        loss: maps parameters, ``(n, p)``, and scenarios, ``(n, dim)``, to losses, ``(n,)``.
        x0: where to start. Unless ``lr`` or ``perturbation`` is given, each parameter is searched
            in a unit of its own: 1, or its range if under 1, or its start's size if over 10.
        dim, inputs: the scenario's distribution, as for ``estimate_tail``.
        budget: the most rows that the loss is given; a tenth estimates the tail at the end.
        bounds: a ``(low, high)`` pair for each parameter, or one pair for all; None for no bound.
            The loss is never called outside them.
        settings: any of `DescentSettings`, such as ``optimizer="sgd"`` or ``lr``.

    Returns:
        The parameters found, and their tail on fresh scenarios, with any warnings.

    Raises:
        InputError: an argument is out of range, or the loss is not one finite number per row.

    >>> hedge = lambda x, z: x[:, 0] * z[:, 0] + (1 - x[:, 0]) * z[:, 1]
    >>> minimize_cvar(hedge, [0.0], dim=2, rho=1e-4, seed=0).x.round(1)
    array([0.5])
    """
    chosen = DescentSettings.of(rho=rho, **settings)
    size, transform = resolve_inputs(dim, inputs)
    rows = 2 * chosen.directions * chosen.scenarios
    least = max(FEWEST_ITERATIONS * rows * 10 // 9 + 1, 1000)
    budget = check_count("budget", budget, least, MAX_STEPS)
    iterations = budget * 9 // 10 // rows
    rng = make_rng(seed)
    optimizer = CVaROptimizer(
        x0, dim, rho, bounds, rng, iterations=iterations, inputs=inputs, **settings
    )
    for _ in range(iterations):
        parameters, points, _seeds = optimizer.ask()
        optimizer.tell(check_losses(loss(parameters, points), points))

    def final(z: Array) -> Array:
        points = transform(z)
        return check_losses(loss(np.tile(optimizer.x, (len(z), 1)), points), points)

    tail = estimate_tail(final, size, rho, budget - iterations * rows, rng)
    warnings = tuple(dict.fromkeys(tail.warnings + optimizer.warnings))
    return Minimum(optimizer.x, replace(tail, warnings=warnings), iterations)
