"""The planned meals, and how a scenario turns them into the day that happens."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array, InputError, check_count, check_number
from rsrl.core.limits import MAX_DAYS
from rsrl.envs.glucose.observation import CARBS_MAX
from rsrl.envs.glucose.sensor import STEPS_PER_DRAW, sensor_error
from rsrl.envs.glucose.units import DAY_MINUTES, DAY_STEPS
from rsrl.envs.scenario import split_scenario

# Minutes from 06:00, and grams: 07:00, 12:00, 16:00, 18:00 and 23:00.
STANDARD_MEALS = ((60, 45), (360, 70), (600, 15), (720, 80), (1020, 10))
# Standard deviations: minutes for the time, and of the logarithm for the others.
STANDARD_SPREAD = {"meal_time": 20.0, "meal_size": 0.2, "carb_error": 0.25, "sensitivity": 0.2}
# Within these two, nothing overflows.
MAX_VARIABILITY = 5.0
MAX_DRAW = 100.0  # standard deviations; more is no draw of a standard normal


class Conditions(NamedTuple):
    """What happens in each of ``n`` episodes. Meals keep the order of the plan."""

    meal_minutes: Array  # (n, meals): whole minutes from the start
    meal_grams: Array  # (n, meals): eaten
    announced_grams: Array  # (n, meals): told to the pump
    sensitivity: Array  # (n,): 1 is the patient's own
    sensor_error: Array  # (n, steps + 1): mg/dL


class Schedule:
    """An episode's length, its planned meals, and how much they vary.

    Attributes:
        meals: the planned (minutes from the start, grams), over the whole episode.
        spread: the standard deviation of each part but the sensor, with ``variability`` applied.
        scenario: the size of each part. Without meals there are no meal parts.
    """

    def __init__(
        self,
        days: int,
        meals: Iterable[tuple[float, float]] | None,
        variability: float,
        announced: bool,
    ) -> None:
        days = check_count("days", days, 1, MAX_DAYS)
        if not isinstance(announced, bool | np.bool_):
            raise InputError(f"announced must be True or False, got {announced!r}")
        if meals is None:
            meals = [(d * DAY_MINUTES + t, g) for d in range(days) for t, g in STANDARD_MEALS]
        self.steps = days * DAY_STEPS
        self.minutes = days * DAY_MINUTES
        self.meals = _check_meals(meals, self.minutes)
        self.announced = bool(announced)
        self.variability = check_number("variability", variability, high=MAX_VARIABILITY)
        self.spread = {name: self.variability * std for name, std in STANDARD_SPREAD.items()}
        meal_parts = ("meal_time", "meal_size", "carb_error") if self.meals else ()
        self.scenario = dict.fromkeys(meal_parts, len(self.meals))
        self.scenario |= {"sensitivity": 1, "sensor": self.steps // STEPS_PER_DRAW + 1}

    def conditions(self, scenarios: Array) -> Conditions:
        """The episodes that the rows of ``scenarios`` stand for."""
        z = split_scenario(self.scenario, self.checked(scenarios))
        no_meals = z["sensor"][:, :0]
        shift = {name: std * z.get(name, no_meals) for name, std in self.spread.items()}
        minutes, grams = np.reshape(self.meals, (-1, 2)).T
        eaten = grams * np.exp(shift["meal_size"])
        return Conditions(
            np.clip(np.rint(minutes + shift["meal_time"]), 0, self.minutes - 1),
            eaten,
            self.announced * eaten * np.exp(shift["carb_error"]),
            np.exp(shift["sensitivity"][:, 0]),
            self.variability * sensor_error(z["sensor"].T).T,
        )

    def checked(self, scenarios: Array) -> Array:
        z, size = np.asarray(scenarios, dtype=float), sum(self.scenario.values())
        if z.ndim != 2 or z.shape[1] != size:
            raise InputError(f"scenarios must have shape (episodes, {size}), got {z.shape}")
        usable = np.abs(z) <= MAX_DRAW
        if not usable.all():
            raise InputError(
                f"a scenario holds {z[~usable][0]}; pass standard normals, within ±{MAX_DRAW:g}"
            )
        return z


def _check_meals(
    meals: Iterable[tuple[float, float]], minutes: int
) -> tuple[tuple[float, float], ...]:
    try:
        pairs = [(time, grams) for time, grams in meals]
    except (TypeError, ValueError):
        raise InputError(
            f"meals must be pairs of minutes from the start and grams, such as [(60, 45)], "
            f"got {meals!r}"
        ) from None
    return tuple(
        (
            check_number(f"the minute of meals[{k}] in the episode", time, high=minutes - 1),
            check_number(f"the grams of meals[{k}]", grams, high=CARBS_MAX),
        )
        for k, (time, grams) in enumerate(pairs)
    )
