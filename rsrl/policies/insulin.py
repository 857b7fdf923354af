"""Insulin controllers for the glucose environments. Research software: never use it for dosing."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.envs.glucose import observation as column
from rsrl.envs.glucose.patients import Patient
from rsrl.envs.glucose.units import STEP_MINUTES
from rsrl.policies.base import Actor, ParameterActor, Policy

STEPS_PER_HOUR = 60 / STEP_MINUTES
TREND_STEPS = 3  # readings that a trend spans: one step's change is mostly the sensor's noise
PARAMETER_BOUND = 4.0  # at a pace of 1, a setting stays within a factor of 55 of its start
BOLUS_TARGET, CORRECT_ABOVE = 140, 150  # mg/dL, as in simglucose's basal-bolus controller


class Controller(Policy):
    """A dosing rule with positive settings in clinical units.

    Setting ``i`` is its starting value times ``exp(pace[i] * parameter[i])``, so that one step
    size suits them all and every patient.
    """

    PACE: ClassVar[Mapping[str, float]]  # by the setting's name and unit

    @classmethod
    def constants_of(cls, env: gym.Env) -> dict[str, float]:
        patient = getattr(env.unwrapped, "patient", None)
        if not isinstance(patient, Patient) or env.observation_space.shape != (column.SIZE,):
            raise InputError(
                "an insulin controller needs rsrl/Glucose-v0 or rsrl/Simglucose-v0 with its own "
                f"observations, got {env}; use policy='linear'"
            )
        return {key: getattr(patient, key) for key in ("basal", "carb_ratio", "correction_factor")}

    @abstractmethod
    def first_settings(self, basal: float, carb_ratio: float, correction_factor: float) -> Array:
        """Where training starts, from the patient's pump settings; ``basal`` is in U/min."""

    @abstractmethod
    def hourly_rate(self, settings: Array, seen: Array) -> Array:
        """U/h, from a row per setting and a row per column of the observation."""

    def domain(self) -> tuple[Array, Array, Array]:
        size = len(self.PACE)
        return np.zeros(size), np.full(size, -PARAMETER_BOUND), np.full(size, PARAMETER_BOUND)

    def readable(self, parameters: Array) -> dict[str, float]:
        return dict(zip(self.PACE, self._settings(parameters[None])[:, 0].tolist(), strict=True))

    def command(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        return self.hourly_rate(self._settings(parameters), observations.T)[:, None] / 60

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        def act(settings: Array, observations: Array, noise: None) -> Array:
            return self.layout.actions(self.hourly_rate(settings.T, observations.T)[:, None] / 60)

        # The settings are worked out once an episode, not once a step.
        return ParameterActor(act, self._settings(parameters).T.copy(), seeds, 0, self)

    @cached_property
    def _first(self) -> Array:
        return self.first_settings(**self.constants)

    def _settings(self, parameters: Array) -> Array:
        return (self._first * np.exp(parameters * list(self.PACE.values()))).T.copy()


class BasalBolus(Controller):
    """A steady basal rate, and at meals ``carbs / CR``, plus ``(G - 140) / CF`` above 150 mg/dL.

    Untrained, it has the patient's own pump settings: that is the usual baseline.
    """

    PACE: ClassVar = {
        "basal rate (U/h)": 0.5,
        "carbohydrate ratio (g/U)": 0.5,
        "correction factor (mg/dL per U)": 1.0,
    }

    def first_settings(self, basal: float, carb_ratio: float, correction_factor: float) -> Array:
        return np.array([60 * basal, carb_ratio, correction_factor])

    def hourly_rate(self, settings: Array, seen: Array) -> Array:
        return basal_bolus_rate(settings, seen)


class PID(Controller):
    """PID on the sensor's glucose, less the insulin on board, plus a meal bolus.

    ``basal + P (G - target) + I (mean G - target) + D dG/dt - F insulin + E carbs``, in U/h, with
    the insulin and carbohydrate on board. The integral leaks: it is the three-hour average of the
    error, which cannot wind up.
    """

    PACE: ClassVar = {
        "basal rate (U/h)": 0.5,
        "target (mg/dL)": 0.2,
        "proportional gain (U/h per mg/dL)": 1.0,
        "integral gain (U/h per mg/dL, averaged)": 1.0,
        "derivative gain (U/h per mg/dL/min)": 1.0,
        "insulin-on-board feedback (U/h per U)": 1.0,
        "carbohydrate ratio (g/U)": 0.5,
        "correction factor at meals (mg/dL per U)": 1.0,
        "extended bolus (U/h per g on board)": 1.0,
    }

    def first_settings(self, basal: float, carb_ratio: float, correction_factor: float) -> Array:
        hourly = 60 * basal
        gains = hourly / 10, hourly / 100, hourly
        meals = 1.5 * carb_ratio, 4 * correction_factor, 1.5 / carb_ratio
        return np.array([hourly, 130, *gains, 2.5, *meals])

    def hourly_rate(self, settings: Array, seen: Array) -> Array:
        return pid_rate(settings, seen, np.inf)


class CappedPID(PID):
    """The PID with a learnt limit on the bolus. The limit fits the meals that it trained on."""

    PACE: ClassVar = {**PID.PACE, "largest bolus (U)": 0.5}

    def first_settings(self, basal: float, carb_ratio: float, correction_factor: float) -> Array:
        settings = super().first_settings(basal, carb_ratio, correction_factor)
        return np.append(settings, 70 / carb_ratio)

    def hourly_rate(self, settings: Array, seen: Array) -> Array:
        return pid_rate(settings, seen, settings[-1])


# These two take a row per setting and per column, or in a fused rollout one episode's numbers.


def basal_bolus_rate(settings: Array, seen: Array) -> Array:
    basal, carb_ratio, correction_factor = settings
    glucose, carbs = seen[column.CGM], seen[column.CARBS]
    high = (carbs > 0) & (glucose > CORRECT_ABOVE)
    correction = high * (glucose - BOLUS_TARGET) / correction_factor
    return basal + STEPS_PER_HOUR * (carbs / carb_ratio + correction)


def pid_rate(settings: Array, seen: Array, largest_bolus: Array | float) -> Array:
    basal, target, proportional, integral, derivative, feedback = settings[:6]
    carb_ratio, correction_factor, extended = settings[6:9]
    glucose, carbs = seen[column.CGM], seen[column.CARBS]
    trend = (glucose - seen[column.CGM + TREND_STEPS]) / (TREND_STEPS * STEP_MINUTES)
    rate = (
        basal
        + proportional * (glucose - target)
        + integral * (seen[column.CGM_AVERAGE] - target)
        + derivative * trend
        - feedback * seen[column.INSULIN_ON_BOARD]
        + extended * seen[column.CARBS_ON_BOARD]
    )
    bolus = carbs / carb_ratio + (carbs > 0) * (glucose - target) / correction_factor
    return rate + STEPS_PER_HOUR * np.minimum(np.maximum(bolus, 0.0), largest_bolus)
