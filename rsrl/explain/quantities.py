"""The values of sources in the user's terms: physical units for normals, and their variables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.choices import pick
from rsrl.envs.glucose.base import BaseGlucoseEnv
from rsrl.envs.scenario import layers, split_scenario
from rsrl.envs.wrappers.disturbances import ActionDelay, Push, SensorDropout
from rsrl.envs.wrappers.noise import ActionNoise, Noise, ObservationNoise
from rsrl.envs.wrappers.parameters import ParameterNoise
from rsrl.episodes.rollout import MOST_FEATURES
from rsrl.explain.labels import (
    YES_OR_NO,
    Label,
    action_labels,
    indexed,
    observation_labels,
    parameter_labels,
)
from rsrl.explain.variables import Witness

MOST_ENTRIES = 32  # of an array at the reset that are looked at one by one
SUMMARIES: dict[str, Callable[[Array], float]] = {
    "last": itemgetter(-1),
    "least": np.min,
    "greatest": np.max,
    "mean": np.mean,
}


class Readings(NamedTuple):
    """Values with a column for each label, and a row for each episode. NaN is not known."""

    labels: list[Label]
    values: Array


class Series(NamedTuple):
    """What one source drew in one episode: a row of values for each of these steps."""

    labels: list[Label]
    steps: Array
    values: Array


def declared_readings(
    env: gym.Env, sizes: Mapping[str, int], scenarios: Array
) -> dict[str, Readings]:
    """For each declared part. One that rsrl knows nothing of is the normals that it was given."""
    parts, known = split_scenario(sizes, scenarios), dict[str, Readings]()
    for layer in layers(env):
        known.update(_of_layer(layer, parts))
    return {
        name: known.get(name) or Readings(entries(name, sizes[name]), parts[name]) for name in sizes
    }


def witnessed_readings(witnesses: Sequence[Witness], site: str) -> Readings:
    """What a call drew at each reset. Many values, or a number that varies, are summarised."""
    name = next((x.variables[site].name for x in witnesses if site in x.variables), "")
    calls = [[values for step, values in x.values.get(site, ()) if not step] for x in witnesses]
    drawn, words = _as_numbers([np.concatenate(x or [np.zeros(0, bool)]) for x in calls])
    size, *others = {len(x) for x in drawn if len(x)} or {0}
    if others or size > MOST_ENTRIES or max(map(len, calls), default=0) > 1:
        summaries = dict(list(SUMMARIES.items())[: 3 if words else None])
        labels = [Label(f"the {x} value of {name}", words=words) for x in summaries]
        drawn = [np.array([f(x) for f in summaries.values()]) if len(x) else x for x in drawn]
    else:
        labels = entries(name, size, words)
    rows = [x if len(x) else np.full(len(labels), np.nan) for x in drawn]
    return Readings(labels, np.reshape(rows, (len(rows), len(labels))))


def witnessed_series(witness: Witness, site: str) -> Series:
    """What a call drew in an episode's steps. Texts make no series."""
    calls = [(t, x) for t, x in witness.values.get(site, ()) if len(x) and x.dtype.kind != "U"]
    if not calls:
        return Series([], np.zeros(0, int), np.zeros((0, 0)))
    steps, drawn = zip(*calls, strict=True)
    name, sizes = witness.variables[site].name, [len(x) for x in drawn]
    words = YES_OR_NO if drawn[0].dtype == bool else ()
    values = np.concatenate(drawn).astype(float)
    if len(set(sizes)) > 1 or sizes[0] > MOST_FEATURES:
        return Series(entries(name, 1, words), np.repeat(steps, sizes), values[:, None])
    return Series(entries(name, sizes[0], words), np.array(steps), values.reshape(len(steps), -1))


def entries(name: str, size: int, words: tuple[str, ...] = ()) -> list[Label]:
    return [Label(indexed(name, [i] * (size > 1)), words=words) for i in range(size)]


def noise_name(layer: Noise) -> str:
    """As the task's key, or the wrapper's class, tells it."""
    names = {ObservationNoise: "observation noise", ActionNoise: "action noise", Push: "the push"}
    name = (names | {SensorDropout: "sensor dropout"}).get(type(layer), type(layer).__name__)
    return f"{name} {layer.stream[1] + 1}" if layer.stream[1] else name


def noise_series(layer: Noise, normals: Array) -> Series:
    """From a wrapper's columns of an episode's white noise, whose row 0 is the reset's."""
    steps, drawn = np.arange(1, len(normals)), layer.sigma * normals[1:]
    if isinstance(layer, Push):
        begun = drawn[:, 0] < vars(layer)["_threshold"]
        labels = [Label(f"the push along {axis}", "N") for axis in "xy"]
        return Series(labels, steps[begun], drawn[begun, 1:])
    if isinstance(layer, SensorDropout):
        labels = [Label(f"a dropout of {x.name}", words=YES_OR_NO) for x in _disturbed(layer)]
        return Series(labels, steps, (drawn < vars(layer)["_threshold"]).astype(float))
    return Series(_prefixed("the noise on", layer), steps, drawn)


def _as_numbers(drawn: list[Array]) -> tuple[list[Array], tuple[str, ...]]:
    """Texts and truth values are numbered, and their words given too."""
    kinds = {x.dtype.kind for x in drawn if len(x)}
    if "U" not in kinds:
        return [x.astype(float) for x in drawn], YES_OR_NO if kinds == {"b"} else ()
    words = np.unique(np.concatenate([x.astype(str) for x in drawn]))
    return [words.searchsorted(x.astype(str)) * 1.0 for x in drawn], tuple(words.tolist())


def _of_layer(layer: gym.Env, parts: Mapping[str, Array]) -> Iterator[tuple[str, Readings]]:
    if isinstance(layer, ParameterNoise):
        for name, values in layer.drawn(parts).items():
            labels = parameter_labels(layer.unwrapped, name, values.shape[1:])
            yield name, Readings(labels, values.reshape(len(values), -1))
    elif isinstance(layer, ActionDelay):
        for name in layer.scenario:
            delays = layer.delays.start + pick(parts[name], len(layer.delays))
            yield name, Readings([Label(name, "steps")], delays.astype(float))
    elif isinstance(layer, ObservationNoise):
        for name in layer.scenario:
            yield name, Readings(_prefixed("the bias on", layer), layer.held * parts[name])
    elif isinstance(layer, ActionNoise):
        for name in layer.scenario:
            yield name, Readings(_prefixed("the gain of", layer), np.exp(layer.held * parts[name]))
    elif isinstance(layer, BaseGlucoseEnv):
        yield from _of_patient(layer, parts).items()


def _of_patient(env: BaseGlucoseEnv, parts: Mapping[str, Array]) -> dict[str, Readings]:
    schedule = env.schedule
    day = schedule.conditions(np.hstack([parts[name] for name in schedule.scenario]))
    sensor = np.column_stack([day.sensor_error.min(axis=1), day.sensor_error.max(axis=1)])
    ends = [Label(f"the sensor's {end} error", "mg/dL") for end in ("least", "greatest")]

    def meals(name: str, unit: str, values: Array) -> Readings:
        return Readings([Label(name.format(i + 1), unit) for i in range(values.shape[1])], values)

    planned = np.array([minute for minute, _ in schedule.meals])
    readings = {
        "meal_time": meals("the lateness of meal {}", "minutes", day.meal_minutes - planned),
        "meal_size": meals("the size of meal {}", "g", day.meal_grams),
        "carb_error": meals(
            "the excess announced for meal {}", "g", day.announced_grams - day.meal_grams
        ),
        "sensitivity": Readings(
            [Label("the relative insulin sensitivity")], day.sensitivity[:, None]
        ),
        "sensor": Readings(ends, sensor),
    }
    if "patient" in parts:
        label = Label("the patient", words=tuple(each.name for each in env.cohort))
        readings["patient"] = Readings([label], pick(parts["patient"], len(env.cohort)) * 1.0)
    return readings


def _prefixed(words: str, layer: Noise) -> list[Label]:
    return [x._replace(name=f"{words} {x.name}") for x in _disturbed(layer)]


def _disturbed(layer: Noise) -> list[Label]:
    """The entries that a wrapper acts on. Where it leaves some out, they are only numbered."""
    labels = (action_labels if isinstance(layer, ActionNoise) else observation_labels)(layer.env)
    return labels if len(labels) == len(layer.sigma) else entries("reading", len(layer.sigma))
