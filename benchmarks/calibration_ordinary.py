"""Small environments that draw their randomness in the ways that users' environments do.

The return of each is a standard normal, less a fixed loss if the episode has an accident. The two
are independent, so the chance of an accident gives the exact failure rate, CVaR and mean.
"""

import math
from collections.abc import Callable
from functools import partial

import gymnasium as gym
import numpy as np
from calibration_problems import RHO, Pair, Problem, Truth
from scipy import optimize, stats

normal_tail = stats.norm.sf


class Machine(gym.Env):
    """A subclass says what is drawn at reset, when an accident happens, and how likely that is.

    The policy sees the ``reading`` of one gauge and the time. Its action is one number.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-10, 10, (1,), np.float64)
    STEPS = 1
    LOSS = 50.0
    ACCIDENT_IS_FAILURE = True

    def set_up(self) -> None:
        """Draw what stays fixed through the episode."""

    def has_accident(self, action: float) -> bool:
        raise NotImplementedError

    def risk(self, steps: int, action: float) -> float:
        """The chance of an accident within so many steps, one or more, of a constant action."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.time, self.reading, self.damaged = 0, 0.0, False
        self.profit = self.np_random.normal()
        self.set_up()
        return self.observe(), {}

    def step(self, action: np.ndarray) -> tuple:
        reward = self.profit if self.time == 0 else 0.0
        accident = bool(self.has_accident(action[0]))
        if accident and not self.damaged:
            reward -= self.LOSS
            self.damaged = True
        self.time += 1
        terminated = accident and self.ACCIDENT_IS_FAILURE
        return self.observe(), reward, terminated, self.time >= self.STEPS, {}

    def observe(self) -> np.ndarray:
        return np.array([self.reading, self.time / self.STEPS])

    def truth(self, action: float = 0.0) -> Truth:
        chance = float(self.risk(self.STEPS, action))
        cvar, mean = mixture_cvar(chance, self.LOSS), -self.LOSS * chance
        if not self.ACCIDENT_IS_FAILURE:
            return Truth(0.0, cvar, self.STEPS, "a formula", mean)
        length = self.STEPS - sum(self.risk(steps, action) for steps in range(1, self.STEPS))
        return Truth(chance, cvar, float(length), "a formula", mean)


def mixture_cvar(chance: float, loss: float) -> float:
    """The CVaR of a standard normal from which ``loss`` is taken with this chance."""
    sound, damaged = stats.norm(0), stats.norm(-loss)

    def mass_below(level: float) -> float:
        return (1 - chance) * sound.cdf(level) + chance * damaged.cdf(level)

    quantile = optimize.brentq(lambda x: mass_below(x) - RHO, -loss - 10, 10, xtol=1e-12)
    sound_part = -sound.pdf(quantile)
    damaged_part = -loss * damaged.cdf(quantile) - damaged.pdf(quantile)
    return float(((1 - chance) * sound_part + chance * damaged_part) / RHO)


def at_least_once(chance: float, tries: int) -> float:
    return -math.expm1(tries * math.log1p(-chance))


def union(first: float, second: float) -> float:
    """The chance of one or both of two independent events."""
    return first + second - first * second


class Overload(Machine):
    """A normal load breaks the machine. The action adds to what it can bear."""

    CAPACITY = 3.7

    def set_up(self) -> None:
        self.reading = self.np_random.normal()

    def has_accident(self, action: float) -> bool:
        return self.reading > self.CAPACITY + action

    def risk(self, steps: int, action: float) -> float:
        return normal_tail(self.CAPACITY + action)


class PositiveLoad(Overload):
    """The load is drawn until it is not negative."""

    def set_up(self) -> None:
        while True:
            self.reading = self.np_random.normal()
            if self.reading >= 0:
                return

    def risk(self, steps: int, action: float) -> float:
        return 2 * super().risk(steps, action)


class LoadAfterClutter(Overload):
    """Between one and five harmless draws come before the load."""

    def set_up(self) -> None:
        count = self.np_random.integers(1, 6)
        self.clutter = [self.np_random.uniform() for _ in range(count)]
        self.reading = self.np_random.normal()


class ShuffledLoad(Overload):
    """The load is the first of eight, after a shuffle."""

    def set_up(self) -> None:
        candidates = self.np_random.normal(size=8)
        self.np_random.shuffle(candidates)
        self.reading = candidates[0]


class RareFault(Machine):
    """Any step may have a fault, whatever came before. An action of 1 doubles its chance."""

    STEPS = 5
    CHANCE = 2e-5

    def has_accident(self, action: float) -> bool:
        return self.np_random.random() < self.CHANCE * (1 + action)

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(self.CHANCE * (1 + action), steps)


class CostlyFault(RareFault):
    """The fault is no failure and the episode goes on, but its cost dominates the CVaR."""

    LOSS = 1e4
    ACCIDENT_IS_FAILURE = False


class TwoPumps(Machine):
    """Both pumps must stop in the same step."""

    STEPS = 5
    CHANCE = 0.004

    def has_accident(self, action: float) -> bool:
        first_stops = self.np_random.random() < self.CHANCE
        second_stops = self.np_random.random() < self.CHANCE
        return first_stops and second_stops

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(self.CHANCE**2, steps)


class Resonance(Machine):
    """A uniform frequency falls in a narrow band, far from either end of its range."""

    HIGHEST, CENTRE, HALF_WIDTH = 100, 37, 0.025

    def set_up(self) -> None:
        self.reading = self.np_random.normal()
        self.frequency = self.np_random.uniform(0, self.HIGHEST)

    def has_accident(self, action: float) -> bool:
        return abs(self.frequency - self.CENTRE) < self.half_width(action)

    def half_width(self, action: float) -> float:
        return self.HALF_WIDTH

    def risk(self, steps: int, action: float) -> float:
        return 2 * self.half_width(action) / self.HIGHEST


class WeakestLink(Machine):
    """Any one of 300 links, drawn as one array, may be too weak."""

    LINKS, MARGIN = 300, 4.6

    def set_up(self) -> None:
        self.links = self.np_random.normal(size=self.LINKS)

    def has_accident(self, action: float) -> bool:
        return self.links.min() < -self.MARGIN

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(normal_tail(self.MARGIN), self.LINKS)


class SlowDrift(Machine):
    """Many small steps add up to a standard normal, which is checked only at the end."""

    STEPS = 150
    LIMIT = 3.5

    def has_accident(self, action: float) -> bool:
        self.reading += self.np_random.normal() / math.sqrt(self.STEPS)
        return self.time == self.STEPS - 1 and self.reading > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        return normal_tail(self.LIMIT) if steps == self.STEPS else 0.0


class HeavyTail(Machine):
    """Each step's shock has Student's t distribution."""

    STEPS = 5
    DEGREES, LIMIT = 3, 25

    def has_accident(self, action: float) -> bool:
        return self.np_random.standard_t(self.DEGREES) > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(stats.t.sf(self.LIMIT, self.DEGREES), steps)


class OwnGenerator(Machine):
    """The shocks come from a second generator, which the first only seeds."""

    STEPS = 5
    LIMIT = 3.7

    def set_up(self) -> None:
        self.reading = self.np_random.normal()
        self.shocks = np.random.default_rng(self.np_random.integers(2**31))

    def has_accident(self, action: float) -> bool:
        return self.shocks.normal() > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(normal_tail(self.LIMIT), steps)


class Forecast(Machine):
    """All the weather is drawn at reset, 80 values a step. The last step is the most exposed."""

    STEPS = 5
    VALUES = 80
    LIMITS = (4.4, 4.4, 4.4, 4.4, 3.3)

    def set_up(self) -> None:
        self.weather = self.np_random.normal(size=self.STEPS * self.VALUES).reshape(self.STEPS, -1)

    def has_accident(self, action: float) -> bool:
        self.reading = self.weather[self.time].sum() / math.sqrt(self.VALUES)
        return self.reading > self.LIMITS[self.time]

    def risk(self, steps: int, action: float) -> float:
        return 1 - stats.norm.cdf(self.LIMITS[:steps]).prod()


class Insurer(Machine):
    """Each step has a Poisson number of exponential claims, whose sum may pass the reserve."""

    STEPS = 5
    MEAN_CLAIMS, RESERVE = 2, 20

    def has_accident(self, action: float) -> bool:
        self.reading = 0.0
        for _ in range(self.np_random.poisson(self.MEAN_CLAIMS)):
            self.reading += self.np_random.exponential()
        return self.reading > self.RESERVE

    def risk(self, steps: int, action: float) -> float:
        counts = np.arange(1, 100)
        ruin = stats.poisson.pmf(counts, self.MEAN_CLAIMS) * stats.gamma.sf(self.RESERVE, counts)
        return at_least_once(ruin.sum(), steps)


class Oversteer(Machine):
    """Only the policy can cause an accident. The risk is that of ``random_action``."""

    STEPS = 5
    LIMIT = 3.7

    def has_accident(self, action: float) -> bool:
        return action > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(normal_tail(self.LIMIT), steps)


class LongWatch(Machine):
    """One large shock at any of a thousand steps is enough."""

    STEPS = 1000
    LIMIT = 5

    def has_accident(self, action: float) -> bool:
        self.reading = self.np_random.normal()
        return self.reading > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        return at_least_once(normal_tail(self.LIMIT), steps)


class CoinWalk(Machine):
    """A fair coin moves it up or down. No flip is unusual: only a long run of luck is."""

    STEPS = 100
    LIMIT = 43

    def has_accident(self, action: float) -> bool:
        self.reading += 1 if self.np_random.integers(2) else -1
        return self.reading > self.LIMIT

    def risk(self, steps: int, action: float) -> float:
        """By the reflection principle, a walk that ends past the level stands for two."""
        heads = np.arange(steps + 1)
        ends, chances = 2 * heads - steps, stats.binom.pmf(heads, steps, 0.5)
        level = self.LIMIT + 1
        return chances[ends == level].sum() + 2 * chances[ends > level].sum()


# In the next ones, a search soon finds a rare cause, and most failures have another.

EASY_LIMIT = 4.2
EASY_RISK = normal_tail(EASY_LIMIT)


class LoadOrResonance(Resonance):
    def has_accident(self, action: float) -> bool:
        return self.reading > EASY_LIMIT or super().has_accident(action)

    def risk(self, steps: int, action: float) -> float:
        return union(EASY_RISK, super().risk(steps, action))


class LoadOrMiddleGear(Machine):
    """The rare category lies between two common ones."""

    GEAR_CHANCES = (0.6, 0.0005, 0.3995)

    def set_up(self) -> None:
        self.reading = self.np_random.normal()
        self.gear = self.np_random.choice(3, p=self.GEAR_CHANCES)

    def has_accident(self, action: float) -> bool:
        return self.reading > EASY_LIMIT or self.gear == 1

    def risk(self, steps: int, action: float) -> float:
        return union(EASY_RISK, self.GEAR_CHANCES[1])


class LoadOrFault(RareFault):
    CHANCE = 1e-4

    def set_up(self) -> None:
        self.reading = self.np_random.normal()

    def has_accident(self, action: float) -> bool:
        return self.reading > EASY_LIMIT or super().has_accident(action)

    def risk(self, steps: int, action: float) -> float:
        return union(EASY_RISK, super().risk(steps, action))


class LoadOrWorstCrew(Machine):
    """Three of 24 are picked without replacement, and they may be the three lowest."""

    STAFF, CREW = 24, 3

    def set_up(self) -> None:
        self.reading = self.np_random.normal()
        self.crew = self.np_random.choice(self.STAFF, self.CREW, replace=False)

    def has_accident(self, action: float) -> bool:
        return self.reading > EASY_LIMIT or self.crew.max() < self.CREW

    def risk(self, steps: int, action: float) -> float:
        return union(EASY_RISK, 1 / math.comb(self.STAFF, self.CREW))


class LoadOrOversteer(Oversteer):
    def set_up(self) -> None:
        self.reading = self.np_random.normal()

    def has_accident(self, action: float) -> bool:
        return self.reading > EASY_LIMIT or super().has_accident(action)

    def risk(self, steps: int, action: float) -> float:
        return union(EASY_RISK, super().risk(steps, action))


class SpikeOrDrift(SlowDrift):
    """The easy cause is a spike at any step, in a second stream of noise."""

    SPIKE_CHANCE = 1e-5 / SlowDrift.STEPS
    SPIKE_LIMIT = float(stats.norm.isf(SPIKE_CHANCE))

    def has_accident(self, action: float) -> bool:
        spike = self.np_random.normal() > self.SPIKE_LIMIT
        drifted = super().has_accident(action)
        return spike or drifted

    def risk(self, steps: int, action: float) -> float:
        return union(at_least_once(self.SPIKE_CHANCE, steps), super().risk(steps, action))


class Stiffening(Resonance):
    """The action trades one cause for another: more capacity, and a band that resonates."""

    def capacity(self, action: float) -> float:
        return 3.9 + 0.5 * action

    def half_width(self, action: float) -> float:
        return 0.015 * action

    def has_accident(self, action: float) -> bool:
        return self.reading > self.capacity(action) or super().has_accident(action)

    def risk(self, steps: int, action: float) -> float:
        return union(normal_tail(self.capacity(action)), super().risk(steps, action))


def steady(action: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda observation: np.array([action])


def random_action(observation: np.ndarray) -> np.ndarray:
    """It draws from NumPy's global generator, which an audit cannot steer."""
    return np.random.normal(size=1)  # noqa: NPY002


def problem(machine: type[Machine], episodes: int = 5000, action: float = 0.0) -> Problem:
    return Problem(lambda: (steady(action), machine), partial(machine().truth, action), episodes)


def problem_of_random_policy(machine: type[Machine]) -> Problem:
    return Problem(lambda: (random_action, machine), machine().truth, 5000)


def pair(machine: type[Machine], first: float, second: float, episodes: int = 5000) -> Pair:
    return Pair(
        lambda: (steady(first), steady(second), machine),
        lambda: (machine().truth(first), machine().truth(second)),
        episodes,
    )


ORDINARY = {
    "control": problem(Overload),
    "common": problem(Overload, action=-2.0),
    "rare_fault": problem(RareFault),
    "coincident": problem(TwoPumps),
    "narrow_band": problem(Resonance),
    "rejection_positive": problem(PositiveLoad, 10_000),
    "variable_reset_draws": problem(LoadAfterClutter, 10_000),
    "shuffled": problem(ShuffledLoad),
    "weakest_of_300": problem(WeakestLink),
    "slow_drift": problem(SlowDrift, 3000),
    "student_t": problem(HeavyTail),
    "child_generator": problem(OwnGenerator),
    "predrawn_late": problem(Forecast),
    "variable_draws": problem(Insurer),
    "stochastic_policy": problem_of_random_policy(Oversteer),
    "long_episode": problem(LongWatch, 1000),
    "catastrophic_reward": problem(CostlyFault),
    "coins": problem(CoinWalk, 10_000),
    "easy+band": problem(LoadOrResonance),
    "easy+middle_choice": problem(LoadOrMiddleGear, 10_000),
    "easy+rare_fault": problem(LoadOrFault),
    "easy+no_replacement": problem(LoadOrWorstCrew),
    "easy+stochastic_policy": problem_of_random_policy(LoadOrOversteer),
    "easy+drift": problem(SpikeOrDrift, 3000),
}

PAIRS = {
    "compare:control": pair(Overload, 0.0, 0.2),
    "compare:nearly_equal": pair(Overload, 0.0, 0.005),
    "compare:common": pair(Overload, -2.0, -1.9, 2000),
    "compare:near_rho": pair(Overload, -1.4, -1.3, 2000),
    "compare:rare_fault": pair(RareFault, 0.0, 1.0),
    "compare:rejection_positive": pair(PositiveLoad, 0.0, 0.2),
    "compare:trade_off": pair(Stiffening, 0.0, 1.0),
}
