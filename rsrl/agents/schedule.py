"""The objective and the step sizes of each iteration, as training goes on."""

import math
from dataclasses import dataclass, replace
from functools import partial

from scipy.special import ndtr, ndtri

from rsrl.agents.multiplier import RANGE, TARGET
from rsrl.agents.objective import Objective
from rsrl.agents.progress import Progress
from rsrl.agents.settings import Settings
from rsrl.optimize.steps import power_law

RESOLVED_TAIL = 0.06  # about the smallest tail that a batch resolves without importance sampling
MOST_FAILING = 0.25  # of the training episodes; above it, the noise comes down
CLIMB = 0.3  # the step of the log noise scale, per unit of MOST_FAILING less the failing share
LASTING = 0.5  # from this value of `Progress.lasting` on, a failure is taken to cost return
SETTLING = 0.1  # the share of the first plan, after the annealing, in which the policy catches up


@dataclass(frozen=True)
class Schedule:
    """A view of the settings at the present progress."""

    settings: Settings
    progress: Progress

    @property
    def warms_up(self) -> bool:
        """Whether training begins on the mean.

        Under a limit on failures it does only if lasting longer earns more. Otherwise a policy
        would learn to take risks in the warm-up, which the limit must then undo.
        """
        settings = self.settings
        return (
            not settings.max_failure_rate or self.progress.lasting >= LASTING or settings.starts > 1
        )

    @property
    def since_warm_up(self) -> float:
        """As a share of the first plan. It is negative during the warm-up."""
        progress = self.progress
        return (progress.steps - progress.gait.delay) / progress.first_plan - self.settings.warmup

    @property
    def warming_up(self) -> bool:
        return self.warms_up and self.since_warm_up < 0

    @property
    def annealed(self) -> float:
        """The share of the annealing that is done."""
        if self.warming_up:
            return 0.0
        anneal = self.settings.anneal
        return min(self.since_warm_up / anneal, 1.0) if anneal and self.warms_up else 1.0

    @property
    def aim(self) -> float:
        """The tail mass or the limit on failures, which falls geometrically from 1."""
        return self.settings.aim**self.annealed

    @property
    def turning_to_tail(self) -> bool:
        """Whether the aim is moving from the mean to the tail, or has only just got there."""
        return self.aim < 1 and self.since_warm_up < self.settings.anneal + SETTLING

    @property
    def averaging(self) -> bool:
        share = self.settings.averaging
        return share > 0 and self.progress.steps >= (1 - share) * self.progress.planned

    @property
    def least_tail(self) -> float:
        """Twice the share of episodes that end in failure, as far as lasting longer pays.

        A tail of those episodes alone would reward failing in a better way, and not less often.
        Failures that cost nothing, or that no perturbation changes, set no floor.
        """
        return min(2 * self.progress.fatal_rate * max(self.progress.lasting, 0.0), 1.0)

    def objective(self) -> Objective:
        """What the next iteration maximises, after the warm-up."""
        settings, progress = self.settings, self.progress
        if settings.max_failure_rate:
            price = progress.multiplier.value(progress.failing, self.aim)
            return Objective(multiplier=price, noise_scale=progress.noise_scale)
        first, final = settings.mean_weight, settings.final_mean_weight
        if final is None:
            final = 0.0 if first == Settings.mean_weight else first
        mean_weight = first + self.annealed * (final - first)
        rho = max(at_noise(self.aim, progress.noise_scale), self.least_tail)
        return Objective(rho, mean_weight, 0.0, progress.noise_scale)

    def descent(self, objective: Objective, iteration: int, began: int) -> Settings:
        """The optimiser's settings, with a step size that decays from the iteration ``began``."""
        settings = self.settings
        decay = partial(power_law, delay=settings.decay_delay, power=settings.lr_decay)
        lr = settings.lr * decay(iteration - began) / decay(iteration)
        return replace(settings, lr=lr, mean_weight=objective.mean_weight)

    def next_noise_scale(self) -> float:
        """Raise the noise once failures that could be avoided are more common than the aim.

        The scale rises slowly, until the aim is a tail that a Monte Carlo batch resolves. It comes
        down while too many fail.
        """
        settings, progress, aim = self.settings, self.progress, self.aim
        costly, highest = progress.lasting, min(scale_for(aim), settings.max_noise)
        if settings.max_failure_rate:  # which should cost nothing where it does not bind
            by_price = 1.0 if progress.covered else math.exp(1 + progress.multiplier.log / RANGE)
            costly, highest = 1.0, min(scale_for(TARGET * aim), settings.max_noise, by_price)
        failing = progress.noise_scale > 1 or 2 * progress.fatal_rate * costly > aim
        if not (failing and progress.steerable):
            return 1.0
        climbed = progress.noise_scale * math.exp(CLIMB * (MOST_FAILING - progress.fatal_rate))
        return max(min(climbed, highest), 1.0)


def scale_for(rho: float) -> float:
    """The noise scale at which a half-space of mass ``rho`` has ``RESOLVED_TAIL``."""
    return float(ndtri(rho) / ndtri(RESOLVED_TAIL)) if rho < RESOLVED_TAIL else 1.0


def at_noise(mass: float, scale: float) -> float:
    """What the mass of a half-space becomes when the noise is multiplied by ``scale``."""
    return float(ndtr(ndtri(mass) / scale)) if scale != 1 and mass < 0.5 else mass
