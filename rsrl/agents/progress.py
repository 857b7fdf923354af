"""Where training stands, and the tail mass that it works at there."""

from dataclasses import dataclass

from rsrl.agents.settings import Settings


@dataclass
class Progress:
    """Counts of environment steps, and what the agent has met so far.

    The first plan fixes the warm-up and the annealing, so that further training continues them.
    """

    steps: int = 0
    planned: int = 0
    first_plan: int = 0
    fatal_rate: float = 0.0  # the smoothed share of episodes that end in failure
    diverged: int = 0

    def plan(self, more: int) -> None:
        self.planned = max(self.planned, self.steps + more)
        self.first_plan = self.first_plan or self.planned

    def warming_up(self, settings: Settings) -> bool:
        return self.steps < settings.warmup * self.first_plan

    def averaging(self, settings: Settings) -> bool:
        return settings.averaging > 0 and self.steps >= (1 - settings.averaging) * self.planned

    def rho(self, settings: Settings) -> float:
        """1 during the warm-up, then falling geometrically to the target.

        It stays at least twice the share of episodes that end in failure: a tail of those alone
        would reward failing later, instead of less often.
        """
        if self.warming_up(settings):
            return 1.0
        past = self.steps / self.first_plan - settings.warmup
        share = min(past / settings.anneal, 1.0) if settings.anneal else 1.0
        return min(max(settings.rho**share, 2 * self.fatal_rate), 1.0)


@dataclass(frozen=True)
class Iteration:
    """What the callback of ``learn`` gets. The figures are those of the perturbed policies.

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
