"""The agent's settings."""

from dataclasses import dataclass

from rsrl.core.checks import InputError, check_choice, check_number
from rsrl.core.limits import MAX_NOISE, MAX_SIZE, MAX_STEPS
from rsrl.optimize.settings import DescentSettings
from rsrl.policies.base import Policy
from rsrl.policies.insulin import PID, BasalBolus, CappedPID
from rsrl.policies.networks import Gaussian, Linear, Neural

# The defaults on a base policy, which needs no time on the mean, and whose episodes are dear.
ON_A_BASE = {"warmup": 0.0, "directions": 16, "scenarios": 1}
POLICIES: dict[str, type[Policy]] = {
    "linear": Linear,
    "gaussian": Gaussian,
    "mlp": Neural,
    "pid": PID,
    "capped-pid": CappedPID,
    "basal-bolus": BasalBolus,
}


@dataclass(frozen=True)
class Settings(DescentSettings):
    """How the agent trains: the settings of `DescentSettings`, and these.

    Attributes:
        lr: the first step size, in the parameters' unit.
        perturbation: the first perturbation, in the same unit.
        directions: the perturbations of an iteration; 16 with a ``base_policy``.
        scenarios: the episodes on each side of a perturbation; 1 with a ``base_policy``.
        mean_weight: the mean's share in the objective.
        final_mean_weight: what the annealing takes that share to. By default a ``mean_weight``
            that was given stays, and the default one goes to 0.
        policy: ``"linear"``; ``"gaussian"`` adds a learnt log variance, and ``"mlp"`` a hidden
            layer of 16 tanh units; ``"pid"``, ``"capped-pid"`` and ``"basal-bolus"`` dose insulin.
        discount: of the return that is trained on. Evaluation never discounts.
        warmup: the share of the first ``learn`` spent on the mean; 0 with a ``base_policy``.
        anneal: the share of it spent lowering the tail mass from 1 to ``rho``.
        episode_steps: cuts training episodes short.
        splitting: clones training episodes that stray towards failure.
        max_failure_rate: train for the best mean that keeps failures under this, and not for the
            tail. ``rho`` is then only that of a run's closing test.
        max_noise: how many times its own that training may raise the environment's noise, to keep
            failures in view. With 1 it never does.
        starts: among which the warm-up is shared. Training goes on from the one that earns most
            under raised noise.
        fence: training takes it as a failure when a return lies so many median absolute deviations
            under its batch's median. Try 7 where a disaster ends no episode, such as a flip.
    """

    lr: float = 0.02
    perturbation: float = 0.05
    scenarios: int = 4
    mean_weight: float = 0.5
    policy: str = "linear"
    discount: float = 1.0
    warmup: float = 0.3
    anneal: float = 0.2
    episode_steps: int | None = None
    splitting: bool = False
    final_mean_weight: float | None = None
    max_failure_rate: float | None = None
    max_noise: float = 4.0
    starts: int = 1
    fence: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("policy", self.policy, POLICIES)
        self._number("discount", high=1.0, above=True)
        self._number("warmup", high=1.0)
        self._number("anneal", high=1.0)
        if self.warmup + self.anneal > 1:
            raise InputError(
                f"warmup={self.warmup:g} and anneal={self.anneal:g} are shares of the steps, "
                "and add up to more than 1; lower one"
            )
        if not isinstance(self.splitting, bool):
            raise InputError(f"splitting must be true or false, got {self.splitting!r}")
        if self.final_mean_weight is not None:
            self._number("final_mean_weight", high=1.0)
        if self.max_failure_rate is not None:
            self._number("max_failure_rate", high=1.0, above=True)
            if self.splitting:
                raise InputError("splitting cannot apply with max_failure_rate; leave one out")
        object.__setattr__(
            self, "max_noise", check_number("max_noise", self.max_noise, 1, MAX_NOISE)
        )
        if self.max_noise not in (1, Settings.max_noise) and (
            self.splitting or not self.importance_sampling
        ):
            raise InputError(
                f"max_noise={self.max_noise:g} cannot apply with splitting, or without "
                "importance_sampling; leave it out"
            )
        if self.fence is not None:
            self._number("fence", above=True)
        self._count("starts", MAX_SIZE)
        if self.starts > 1 and not self.warmup:
            raise InputError(f"starts={self.starts} cannot apply with warmup=0; set starts=1")
        if self.episode_steps is not None:
            self._count("episode_steps", MAX_STEPS)

    @property
    def aim(self) -> float:
        """The mass that training is to reach: the tail's, or the most that failures may have."""
        return self.max_failure_rate or self.rho
