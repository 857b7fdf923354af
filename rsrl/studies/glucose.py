"""What a glucose run means clinically: its days, the consensus targets, and its tail in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from rsrl.agents import CVaRSPSA, Evaluation
from rsrl.agents.agent import design_of
from rsrl.backends.batch import BatchEnv
from rsrl.backends.choice import fast_batch
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.envs.glucose.metrics import summarize
from rsrl.envs.glucose.schedule import Conditions, Schedule
from rsrl.envs.glucose.units import DAY_MINUTES, DAY_STEPS, START_MINUTE, STEP_MINUTES
from rsrl.envs.scenario import split_scenario
from rsrl.episodes.rollout import rollout
from rsrl.episodes.stepping import Rules
from rsrl.risk.sampling.proposal import Proposal
from rsrl.studies.task import Task

if TYPE_CHECKING:  # it loads Numba
    from rsrl.backends.glucose.batch import GlucoseBatch

FAST, REAL = "rsrl/Glucose-v0", "rsrl/Simglucose-v0"
NOTICE = "This is research software and a simulated patient. It is not for dosing."
NOTABLE = 0.6  # standard deviations by which a part must stand out to be named
SENSOR_SIGMA = 11.6  # mg/dL: the spread of the sensor's error
MEAL_NAMES = {7: "breakfast", 12: "lunch", 18: "dinner"}


class Target(NamedTuple):
    """One of the international consensus targets (Battelino et al., 2019)."""

    label: str
    limit: float
    at_least: bool = False

    def met(self, value: Array | float) -> Array | bool:
        return value > self.limit if self.at_least else value < self.limit


TARGETS = {
    "time_in_range": Target("Time in 70-180 mg/dL", 0.70, at_least=True),
    "time_below_70": Target("Time below 70", 0.04),
    "time_below_54": Target("Time below 54", 0.01),
    "time_above_180": Target("Time above 180", 0.25),
    "time_above_250": Target("Time above 250", 0.05),
    "cv": Target("Coefficient of variation", 0.36),
}


class Days(NamedTuple):
    """Episodes in full, a row each."""

    bg: Array
    insulin: Array
    conditions: Conditions


class Review(NamedTuple):
    """A tested controller's ordinary days, and three of its worst with the share that is as bad.

    ``kinds`` is what `tail_in_words` says of the worst ``rho``, and ``missed`` is the share of
    the ordinary episodes that miss each target.
    """

    ordinary: Days
    worst: Days
    shares: Array
    rho: float
    kinds: list[tuple[float, str]]
    missed: dict[str, float]


def review(task: Task, agent: CVaRSPSA, result: Evaluation) -> Review | None:
    """Run the days that a report pictures. None, unless the task is on the fast simulator."""
    if not is_batched(task):
        return None
    sample, rho = result.sample, result.rho if result.rho <= 0.1 else 0.01
    days = ordinary_days(task, agent, sample.scenarios.shape[1])
    shares = np.cumsum(sample.weights) / len(sample.weights)
    whole = np.flatnonzero(sample.seeds[: len(sample.scenarios)] >= 0)  # a seed replays these
    rows = np.searchsorted(shares[whole], [rho / 100, rho / 10, rho])
    rows = whole[np.unique(np.minimum(np.maximum(rows, [0, 1, 2]), len(whole) - 1))[::-1]]
    worst = replay(task, agent, sample.scenarios[rows], sample.seeds[rows])
    figures = summarize(days.bg)
    missed = {key: 1 - float(np.mean(target.met(figures[key]))) for key, target in TARGETS.items()}
    return Review(days, worst, shares[rows], rho, tail_in_words(task, result, rho), missed)


def is_batched(task: Task) -> bool:
    """Whether an agent's days can be run in bulk, as they were tested."""
    plain = task.env == FAST and not task.base and ":" not in task.failure
    return plain and fast_batch(task.make_env(), threads=1) is not None


def has_risk_index(task: Task) -> bool:
    return task.env in (FAST, REAL) and task.env_args.get("reward", "risk") == "risk"


def risk_indices(task: Task, result: Evaluation) -> dict[str, float]:
    """The mean and the CVaR of an episode's mean risk index, where the return is its sum."""
    if not has_risk_index(task):
        return {}
    steps = DAY_STEPS * task.env_args.get("days", 1)
    steps = min(steps, task.max_episode_steps or steps)
    return {"mean_risk_index": -result.mean / steps, "cvar_risk_index": -result.cvar / steps}


def replay(task: Task, agent: CVaRSPSA, scenarios: Array, seeds: Array) -> Days:
    """Run the agent through these scenarios on the fast simulator, and keep the traces."""
    batch = cast(BatchEnv, fast_batch(task.make_env(), threads=1))
    tapes, parameters = Tapes.of(scenarios, seeds), np.tile(agent.parameters, (len(seeds), 1))
    actor = design_of(agent)[1].start(parameters, tapes.policy_seeds, True)
    rollout(batch, actor, tapes, Rules(task.max_episode_steps))
    while hasattr(batch, "inner"):
        batch = batch.inner
    body, steps = cast("GlucoseBatch", batch), slice(task.max_episode_steps)
    return Days(body.bg[:, steps], body.insulin[:, steps], body.conditions)


def ordinary_days(task: Task, agent: CVaRSPSA, dim: int, days: int = 10_000) -> Days:
    """Plainly sampled episodes that add up to about this many days."""
    n = max(days // int(task.env_args.get("days", 1)), 100)
    return replay(task, agent, np.random.default_rng(0).standard_normal((n, dim)), np.arange(n))


def tail_in_words(task: Task, result: Evaluation, rho: float) -> list[tuple[float, str]]:
    """Each kind of bad day among the worst ``rho``: its share of them, and what marks it."""
    schedule: Schedule = task.make_env().unwrapped.schedule  # type: ignore[attr-defined]
    sample = result.sample
    inside = int(np.searchsorted(np.cumsum(sample.weights), rho * len(sample.weights)))
    z = sample.scenarios[:inside, : sum(schedule.scenario.values())]
    if len(z) < 20 or not schedule.variability:
        return []
    weights = sample.weights[: len(z)]
    kinds = Proposal.fit(z[:, : -schedule.scenario["sensor"]], weights, components=3)
    members = weights[:, None] * kinds.responsibilities(z[:, : -schedule.scenario["sensor"]])
    found = [
        (float(column.sum() / weights.sum()), _describe(schedule, column @ z / column.sum()))
        for column in members.T
        if column.sum() > 0.05 * weights.sum()
    ]
    return sorted(found, reverse=True)


def clock(minute: float) -> str:
    """The time of day at this minute of an episode; after the first day, with the day."""
    hours, minutes = divmod(round(START_MINUTE + minute) % DAY_MINUTES, 60)
    day = f" on day {minute // DAY_MINUTES + 1:.0f}" if minute >= DAY_MINUTES else ""
    return f"{hours:02}:{minutes:02}{day}"


def _describe(schedule: Schedule, centre: Array) -> str:
    """The parts of a scenario that stand out, the strongest first."""
    parts: Mapping[str, Array] = split_scenario(schedule.scenario, centre)
    phrases = []
    for name, spread in schedule.spread.items():
        for i, z in enumerate(parts.get(name, ())):
            if abs(z) > NOTABLE and (schedule.announced or name != "carb_error"):
                phrases.append((abs(z), _phrase(name, schedule, i, z * spread)))
    errors = schedule.conditions(centre[None]).sensor_error[0]
    hour = 60 // STEP_MINUTES
    hourly = np.convolve(errors, np.ones(hour) / hour, "same")
    worst = int(np.argmax(np.abs(hourly)))
    if (strength := abs(hourly[worst]) / (SENSOR_SIGMA * schedule.variability)) > NOTABLE:
        side, when = "high" if hourly[worst] > 0 else "low", clock(worst * STEP_MINUTES)
        phrases.append((strength, f"sensor {abs(hourly[worst]):.0f} mg/dL too {side} near {when}"))
    return ", ".join(text for _, text in sorted(phrases, reverse=True)[:5]) or "nothing stands out"


def _phrase(part: str, schedule: Schedule, i: int, shift: float) -> str:
    change, up = f"{abs(np.expm1(shift)):.0%}", shift > 0
    if part == "sensitivity":
        return f"insulin sensitivity {change} {'higher' if up else 'lower'} than usual"
    minute = schedule.meals[i][0]
    meal = MEAL_NAMES.get(round((START_MINUTE + minute) / 60), f"the meal at {clock(minute)}")
    if part == "meal_time":
        return f"{meal} {abs(shift):.0f} minutes {'late' if up else 'early'}"
    if part == "meal_size":
        return f"{meal} {change} {'larger' if up else 'smaller'}"
    return f"{meal} {'over' if up else 'under'}-counted by {change}"
