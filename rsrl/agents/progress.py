"""Where training stands, and what it works at there."""

from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np

from rsrl.agents.ladder import SMOOTHING, Ladder, scale_for
from rsrl.agents.settings import Settings
from rsrl.core.checks import Array, Info
from rsrl.episodes.outcomes import Episodes
from rsrl.optimize.descent import OWN_TAIL
from rsrl.optimize.settings import DescentSettings
from rsrl.optimize.steps import power_law

SHORT = 50  # steps; episodes up to this long are cheap enough to give each side its own tail
LASTING = 0.5  # the correlation of a failure's step with its return from which lasting pays
SETTLING = 0.1  # the share of the first plan, after the annealing, in which the policy catches up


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
    """Counts of environment steps, and what the agent has met so far.

    The first plan fixes the warm-up and the annealing, so that further training continues them.
    """

    steps: int = 0
    planned: int = 0
    first_plan: int = 0
    fatal_rate: float = 0.0  # the smoothed share of episodes that end in failure
    diverged: int = 0
    adapts: bool = True  # to short episodes and to plateaus; an agent of format 1 does not
    length: float = 0.0  # the smoothed steps of an episode
    lasting: float = 0.0  # the smoothed correlation of a fatal episode's steps with its return
    warmed: int = 0  # the iterations of the warm-up so far
    parted: int = 0  # the steps by which the sides of a pair last differed in their return
    idle: int = 0  # iterations since then
    varied: bool = False  # whether returns have differed among scenarios in those
    searched: bool = False  # whether the time to search among routes has come
    rerouted: bool = False  # whether that search replaced the policy
    unrepeatable: bool = False  # an episode went otherwise when it was run again
    reached: float = 0.0  # the smoothed tail mass that was trained on, at the true noise
    ladder: Ladder = field(default_factory=Ladder)
    gait: Gait = field(default_factory=Gait)

    def plan(self, more: int) -> None:
        self.planned = max(self.planned, self.steps + more)
        self.first_plan = self.first_plan or self.planned

    def meet(self, episodes: Episodes, weights: Array, iteration: int, bonus: float) -> None:
        """Take a batch into the running figures. ``bonus`` is any known pay for surviving."""
        share = max(SMOOTHING, 1 / (iteration + 1))
        fatal = float(np.average(episodes.fatal, weights=weights))
        self.fatal_rate += share * (fatal - self.fatal_rate)
        self.length += share * (float(episodes.steps.mean()) - self.length)
        steps, returns = episodes.steps[episodes.fatal], episodes.returns[episodes.fatal]
        if bonus:
            self.lasting = 1.0
        elif len(steps) and np.ptp(steps) and (span := np.ptp(returns)):
            paid = returns[steps < steps.max()].mean() > 0  # else the early ends are accidents
            lasting = float(np.corrcoef(steps, returns / span)[0, 1] * paid)
            self.lasting += share * (lasting - self.lasting)

    def compare(self, losses: Array) -> None:
        """Note whether the two sides of a trial, which are the halves of each row, differed."""
        plus, minus = np.hsplit(losses, 2)
        if np.array_equal(plus, minus):
            self.idle, self.varied = self.idle + 1, self.varied or bool(np.ptp(losses))
        else:
            self.parted, self.idle, self.varied = self.steps, 0, False

    @property
    def short(self) -> bool:
        """Whether episodes are short, and not merely because the policy cannot last yet."""
        return self.adapts and 0 < self.length <= SHORT and self.lasting < LASTING

    def limited_at_once(self, settings: Settings) -> bool:
        """A limit waits only for a policy to learn to last. Any other would just grow reckless."""
        return bool(settings.max_failure_rate) and self.lasting < LASTING and settings.starts == 1

    def warming_up(self, settings: Settings) -> bool:
        early = self.steps - self.gait.delay < settings.warmup * self.first_plan
        return early and not self.limited_at_once(settings)

    def contest_noise(self, settings: Settings) -> float:
        """What the ladder would climb to. Starts meet it at once, or the quick ones are brittle."""
        highest = min(scale_for(settings.aim), settings.max_noise)
        return max(highest, 1.0) if self.ladder.steerable else 1.0

    def noise(self, settings: Settings) -> float:
        """How many times the true noise training now runs at."""
        contest = settings.starts > 1 and self.warming_up(settings)
        return self.contest_noise(settings) if contest else self.ladder.scale

    def turning(self, settings: Settings) -> bool:
        """Whether the aim is moving from the mean to the tail, or has only just got there."""
        return settings.aim < 1 and not (self.warming_up(settings) or self.settled(settings))

    def settled(self, settings: Settings) -> bool:
        share = settings.warmup + settings.anneal + SETTLING
        return self.steps - self.gait.delay >= share * self.first_plan

    def averaging(self, settings: Settings) -> bool:
        return settings.averaging > 0 and self.steps >= (1 - settings.averaging) * self.planned

    def annealed(self, settings: Settings) -> float:
        """The share of the annealing that is done."""
        if self.warming_up(settings):
            return 0.0
        if self.limited_at_once(settings):
            return 1.0
        past = (self.steps - self.gait.delay) / self.first_plan - settings.warmup
        return min(past / settings.anneal, 1.0) if settings.anneal else 1.0

    def rho(self, settings: Settings) -> float:
        """1 during the warm-up, then falling geometrically to the target.

        Unless episodes are ``short``, it stays at least twice the share of them that end in
        failure: a tail of those alone would reward failing later, instead of less often.
        """
        floor = 0.0 if self.short else 2 * self.fatal_rate
        return min(max(settings.aim ** self.annealed(settings), floor), 1.0)

    def trained_rho(self, settings: Settings) -> float:
        """The tail mass of the last iterations. An agent of format 1 did not note it."""
        if self.ladder.scale > 1 and not settings.max_failure_rate:
            return self.ladder.reached
        return self.reached or (self.rho(settings) if self.steps else 1.0)

    def working(self, settings: Settings, iteration: int) -> DescentSettings:
        """The settings of the next iteration.

        Short episodes descend as ``minimize_cvar`` does, to the tail's own optimum: by a slow
        scale, with the pairs regrouped so that each side has a tail, and with no mean mixed in.
        That optimum may be far from the mean's, so the step size decays afresh after the warm-up.
        The ladder and a limit take the slow scale too, or quiet batches would outvote failures.
        """
        values = {key.name: getattr(settings, key.name) for key in fields(DescentSettings)}
        first, final = settings.mean_weight, settings.final_mean_weight
        if final is None:
            final = 0.0 if self.short and first == Settings.mean_weight else first
        values["mean_weight"] = first + self.annealed(settings) * (final - first)
        decay = partial(power_law, delay=settings.decay_delay, power=settings.lr_decay)
        if not self.short:
            values["lr"] *= decay(iteration - self.gait.began) / decay(iteration)
            in_view = self.ladder.scale > 1 or self.ladder.pressure > 0
            return (DescentSettings if in_view else Settings)(**values)
        if settings.aim < 1 and not self.warming_up(settings):
            values["lr"] *= decay(iteration - self.warmed) / decay(iteration)
        pairs = settings.directions * settings.scenarios
        own = self.rho(settings) < 1 and not settings.max_failure_rate
        if own and settings.scenarios < OWN_TAIL and pairs % OWN_TAIL == 0:
            values |= {"directions": pairs // OWN_TAIL, "scenarios": OWN_TAIL}
        return DescentSettings(**values)


@dataclass(frozen=True)
class Iteration:
    """What the callback of ``learn`` gets. The figures are those of the perturbed policies.

    Where training has raised the noise to keep failures in view, they are at that noise.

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
