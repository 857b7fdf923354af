"""CVaR-SPSA for callers who own the loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, InputError, Seed, check_count, check_rho, check_values, make_rng
from rsrl.optimize.descent import Descent, Trial
from rsrl.optimize.settings import DescentSettings
from rsrl.optimize.spsa import SPSA
from rsrl.optimize.units import guess_units, scale_warnings
from rsrl.risk.inputs import Inputs, input_warnings, resolve_inputs

LATE = 0.7  # the share of the iterations after which gradients should no longer agree
DRIFT = 4  # standard errors by which their sum must miss zero to count as agreeing


class Runs(NamedTuple):
    """What to run, a row each. Rows come in pairs that share their scenario and their seed."""

    parameters: Array
    scenarios: Array
    seeds: Array  # for any noise besides the scenario


class CVaROptimizer:
    """Minimises the mean of the worst ``rho`` of losses: ``ask`` for runs, and ``tell`` the losses.

    Args:
        x0, dim, inputs, bounds, settings: as for ``minimize_cvar``. With neither ``dim`` nor
            ``inputs`` there is no scenario, and the tail is sampled by Monte Carlo.
        iterations: how many are planned. If given, ``x`` averages the last of them.

    Raises:
        InputError: a setting is unknown or out of range, or ``x0`` is outside its bounds.

    >>> optimizer = CVaROptimizer([0.0], dim=2, rho=1e-4, seed=0, iterations=300)
    >>> for _ in range(300):
    ...     x, z, _ = optimizer.ask()
    ...     optimizer.tell(x[:, 0] * z[:, 0] + (1 - x[:, 0]) * z[:, 1])
    >>> optimizer.x.round(1)
    array([0.5])
    """

    def __init__(
        self,
        x0: ArrayLike,
        dim: int | None = None,
        rho: float = 0.01,
        bounds: ArrayLike | None = None,
        seed: Seed = None,
        *,
        iterations: int | None = None,
        inputs: Inputs = None,
        **settings: object,
    ) -> None:
        self._settings = DescentSettings.of(rho=rho, **settings)
        if iterations is None and settings.get("averaging"):
            raise InputError("averaging is a share of the iterations; pass iterations with it")
        self._planned = np.inf if iterations is None else check_count("iterations", iterations)
        x = check_values("x0", np.atleast_1d(x0))
        size = 0
        self._transform: Callable[[Array], Array] = np.asarray
        if dim not in (None, 0) or inputs is not None:
            size, self._transform = resolve_inputs(dim, inputs)
        self._warnings = check_rho(rho) + input_warnings(inputs)
        rng = make_rng(seed)
        low, high = _box(bounds, x)
        chosen = settings.keys() & {"lr", "perturbation", "iterate_noise"}  # in the user's units
        self._x0, self._units = x.copy(), np.ones(len(x)) if chosen else guess_units(x, low, high)
        spsa = SPSA.start(*(each / self._units for each in (x, low, high)))
        self._descent = Descent.start(spsa, size, self._settings, rng)
        self._seeds = rng.spawn(1)[0]
        self._asked: tuple[Trial, Array] | None = None
        self._late = np.zeros((2, len(x)))  # the last gradients' sum, and their sum of squares

    @property
    def x(self) -> Array:
        """A copy of the best guess so far."""
        return self._descent.spsa.average * self._units

    @property
    def iteration(self) -> int:
        """How many times it has been told."""
        return self._descent.spsa.iteration

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to trust ``x``, such as that it was still moving in the last iterations."""
        spsa, units = self._descent.spsa, self._units
        sizes = (spsa.high - spsa.low) * units, self._settings.perturbation * units
        return self._warnings + self._still_moving() + scale_warnings(self._x0, self.x, *sizes)

    def ask(self) -> Runs:
        """The next runs; the same ones again, until their losses are told.

        Returns:
            ``parameters``, ``scenarios`` and ``seeds``, with a row for each run.
        """
        if self._asked is None:
            trial = self._descent.ask(self._settings)
            seeds = self._seeds.integers(2**30, size=len(trial.weights) // 2)
            self._asked = trial, np.tile(seeds, 2)
        trial, seeds = self._asked
        parameters = trial.parameters * self._units
        return Runs(parameters, self._transform(trial.scenarios.copy()), seeds.copy())

    def tell(self, losses: ArrayLike) -> None:
        """Take a loss for each row that was asked for, in order, and step. Lower is better.

        Raises:
            InputError: nothing was asked for, or there is not one finite loss per row.
        """
        if self._asked is None:
            raise InputError("there are no runs to tell of; call ask() first")
        trial, settings, values = self._asked[0], self._settings, check_values("losses", losses)
        if len(values) != len(trial.weights):
            raise InputError(
                f"got {len(values)} losses for {len(trial.weights)} runs; pass one for each row"
            )
        done = self.iteration
        averaging = settings.averaging > 0 and done >= (1 - settings.averaging) * self._planned
        gradient = self._descent.tell(trial, values, settings, settings.rho, averaging)
        if done >= LATE * self._planned:
            self._late += gradient, gradient**2
        self._asked = None

    def _still_moving(self) -> tuple[str, ...]:
        """Warn where the last gradients agree on a way down that no bound blocks."""
        spsa = self._descent.spsa
        pull = self._late[0] / np.sqrt(self._late[1] + 1e-300)
        room = np.where(pull > 0, spsa.average - spsa.low, spsa.high - spsa.average)
        moving = np.flatnonzero((np.abs(pull) > DRIFT) & (room > self._settings.lr))
        if not moving.size:
            return ()
        return (
            f"x[{moving[0]}] was still moving when the budget ran out, so x is not the minimum; "
            "raise the budget or lr, or start again from x, which also sets the scale of the steps",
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
