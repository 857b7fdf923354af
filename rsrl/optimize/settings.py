"""The optimiser's settings."""

import math
from dataclasses import dataclass, fields
from typing import ClassVar, Self

from rsrl.core.checks import Info, InputError, check_choice, check_count, check_number, check_rho
from rsrl.core.limits import MAX_BATCH, MAX_SIZE


@dataclass(frozen=True)
class DescentSettings:
    """How CVaR-SPSA descends.

    Attributes:
        rho: the tail's mass.
        optimizer: ``"adam"`` or ``"sgd"``.
        lr: the first step size, in the parameters' unit.
        perturbation: the first perturbation, in the same unit.
        lr_decay: the power ``a`` in the step's decay, ``(1 + iteration / decay_delay) ** -a``.
            The default is Spall's.
        perturbation_decay: the same power for the perturbation; also Spall's.
        decay_delay: the iterations before the decays take hold.
        iterate_noise: the standard deviation of noise added to each step. It decays like ``lr``.
        difference_power: below 1, large score differences count for less.
        directions: the perturbations of an iteration, which has ``2 * directions * scenarios``
            runs.
        scenarios: the runs on each side of a perturbation.
        mean_weight: the mean's share in the objective.
        importance_sampling: False draws scenarios by Monte Carlo.
        components: the most ways to fail that the proposal follows.
        averaging: the last share of training whose iterates are averaged.
    """

    # The newest batch's share in the scale that score differences are divided by. A slow scale
    # lets a rare, large difference count in full, so the fixed point is the true optimum.
    RESCALING: ClassVar[float] = 0.1

    rho: float = 0.01
    optimizer: str = "adam"
    lr: float = 0.1
    perturbation: float = 0.1
    lr_decay: float = 0.602
    perturbation_decay: float = 0.101
    decay_delay: float = 100.0
    iterate_noise: float = 0.0
    difference_power: float = 1.0
    directions: int = 8
    scenarios: int = 16
    mean_weight: float = 0.0
    importance_sampling: bool = True
    components: int = 4
    averaging: float = 0.3

    @classmethod
    def of(cls, **values: object) -> Self:
        """Build settings from a user's keywords; an unknown one is an error."""
        for key in values:
            check_choice("setting", key, [field.name for field in fields(cls)])
        return cls(**Info(values))

    def __post_init__(self) -> None:
        check_rho(self.rho)
        check_choice("optimizer", self.optimizer, ("adam", "sgd"))
        for name in ("rho", "lr", "perturbation", "decay_delay"):
            self._number(name, above=True)
        for name in ("lr_decay", "perturbation_decay", "iterate_noise"):
            self._number(name)
        for name in ("mean_weight", "averaging"):
            self._number(name, high=1.0)
        self._number("difference_power", high=1.0, above=True)
        for name in ("directions", "scenarios"):
            self._count(name, MAX_BATCH)
        batch = 2 * self.directions * self.scenarios
        check_count("2 * directions * scenarios", batch, 1, MAX_BATCH)
        self._count("components", MAX_SIZE)
        if not isinstance(weighted := self.importance_sampling, bool):
            raise InputError(f"importance_sampling must be true or false, got {weighted!r}")
        if not self.importance_sampling and self.components != type(self).components:
            raise InputError(
                f"components={self.components} cannot apply without importance_sampling; "
                "leave it out"
            )

    def _number(self, name: str, high: float = math.inf, above: bool = False) -> None:
        object.__setattr__(self, name, check_number(name, vars(self)[name], 0, high, above=above))

    def _count(self, name: str, most: int) -> None:
        object.__setattr__(self, name, check_count(name, getattr(self, name), 1, most))
