"""Where training stands, and what it has met so far."""

from dataclasses import dataclass, field

import numpy as np

from rsrl.agents.multiplier import SMOOTHING, Multiplier
from rsrl.core.checks import Array, Info
from rsrl.episodes.outcomes import Episodes


@dataclass
class Gait:
    """How the warm-up goes: among its starts, and for a robot that is paid for staying up."""

    earned: float = 0.0  # the smoothed return apart from that pay
    best: float = 0.0  # what it was at its last clear gain,
    improved: int = 0  # and the iteration of that
    began: int = 0  # the iteration at which it began to walk; the step size decays from there
    delay: int = 0  # the steps by which the warm-up has been prolonged
    walks: bool = True
    attempts: int = 0  # the starts that have been tested,
    first: Info = field(default_factory=dict)  # the policy that each begins from,
    kept: Info = field(default_factory=dict)  # and the best of them


@dataclass
class Progress:
    """Counts of environment steps, and running figures of the training episodes.

    The first plan fixes the warm-up and the annealing, so that further training continues them.
    """

    steps: int = 0
    planned: int = 0
    first_plan: int = 0
    warmed: int = 0  # the iterations of the warm-up so far
    failing: float = 0.0  # the share of episodes that fail,
    fatal_rate: float = 0.0  # and the share that a failure ends
    diverged: int = 0
    length: float = 0.0  # the steps of an episode
    lasting: float = 0.0  # from -1 to 1: how often the side of a pair that lasts longer earns more
    parted: int = 0  # the steps by which the sides of a pair last differed in their return
    idle: int = 0  # iterations since then
    varied: bool = False  # whether returns have differed among scenarios in those
    unrepeatable: bool = False  # an episode went otherwise when it was run again
    reached: float = 0.0  # the tail mass that the batches resolve, at the noise that they run at
    steerable: bool = False  # whether the environment's noise can be raised,
    covered: bool = False  # and whether the sampler can weight all of it
    noise_scale: float = 1.0
    multiplier: Multiplier = field(default_factory=Multiplier)
    gait: Gait = field(default_factory=Gait)

    def plan(self, more: int) -> None:
        self.planned = max(self.planned, self.steps + more)
        self.first_plan = self.first_plan or self.planned

    def meet(
        self, episodes: Episodes, weights: Array, runs: int, iteration: int, bonus: float
    ) -> None:
        """Take a batch into the running figures. ``bonus`` is any known pay for surviving."""
        share = max(SMOOTHING, 1 / (iteration + 1))
        failing, fatal = np.average([episodes.failed, episodes.fatal], 1, weights).tolist()
        self.failing += share * (failing - self.failing)
        self.fatal_rate += share * (fatal - self.fatal_rate)
        self.length += share * (float(episodes.steps.mean()) - self.length)
        self.diverged += int(episodes.diverged.sum())
        lifetimes = np.where(episodes.fatal, episodes.steps, episodes.steps.max() + 1)
        longer, richer = (_side_ahead(episodes, x, runs) for x in (lifetimes, episodes.returns))
        if bonus:
            self.lasting = 1.0
        elif longer.any():
            self.lasting += share * (float(np.mean((longer * richer)[longer != 0])) - self.lasting)

    def compare(self, losses: Array) -> None:
        """Note whether the two sides of a trial, which are the halves of each row, differed."""
        plus, minus = np.hsplit(losses, 2)
        if np.array_equal(plus, minus):
            self.idle, self.varied = self.idle + 1, self.varied or bool(np.ptp(losses))
        else:
            self.parted, self.idle, self.varied = self.steps, 0, False

    def resolve(self, mass: float) -> None:
        """Take in a batch's tail mass. That falls by orders of magnitude, so smooth its log."""
        self.reached = mass * ((self.reached or mass) / mass) ** (1 - SMOOTHING)


def _side_ahead(episodes: Episodes, values: Array, runs: int) -> Array:
    """For each pair, the sign of the difference between its sides. A split run counts whole."""
    totals = np.bincount(episodes.roots, episodes.shares * np.nan_to_num(values), runs)
    return np.sign(np.subtract(*np.split(totals, 2)))


@dataclass(frozen=True)
class Iteration:
    """What the callback of ``learn`` gets.

    The figures are those of the perturbed policies, at the agent's ``noise_scale``.

    Attributes:
        iteration, steps: the counts since the agent was made.
        rho: the tail mass that this iteration trained on.
        mean, cvar: of the undiscounted return; ``cvar`` is at ``rho``.
        failure_rate: the share of failed episodes, with importance weights like the others.
        movement: the length of the parameters' step.
    """

    iteration: int
    steps: int
    rho: float
    mean: float
    cvar: float
    failure_rate: float
    movement: float
