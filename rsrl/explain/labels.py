"""Names and units for the entries of observations, of actions and of a model's parameters."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, Space, Tuple

from rsrl.backends import codec
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.models import mujoco_model

YES_OR_NO = "false", "true"
ROUNDING = 1e-6  # of a range: an end that is so near to 0 is 0
# These are documented in prose alone.
_LANDER = "x position, y position, x velocity, y velocity, angle, angular velocity"
_LEG = "{0} hip angle, {0} hip speed, {0} knee angle, {0} knee speed, {0} leg contact"
_IN_PROSE = {
    "LunarLander": f"{_LANDER}, left leg contact, right leg contact".split(", "),
    "BipedalWalker": [
        *("hull angle", "hull angular velocity", "x velocity", "y velocity"),
        *f"{_LEG.format('first')}, {_LEG.format('second')}".split(", "),
        *(f"lidar range {i}" for i in range(10)),
    ],
}
_MODEL_UNITS = {"body_mass": "kg", "body_inertia": "kg m²", "gravity": "m/s²"}
_MODEL_UNITS |= dict.fromkeys(("body_pos", "body_ipos", "geom_pos", "geom_size"), "m")
_CLASSIC_UNITS = {"masscart": "kg", "masspole": "kg", "m": "kg", "length": "m", "l": "m"}
_CLASSIC_UNITS |= {"force_mag": "N", "gravity": "m/s²", "g": "m/s²"}
_ELEMENTS = {"body": "body", "geom": "geom", "jnt": "joint", "dof": "joint", "actuator": "actuator"}


class Label(NamedTuple):
    """What a number is.

    Attributes:
        factor: turns it into the ``unit``, as radians are turned into degrees.
        words: the names of the values 0, 1 and so on, if it is a choice.
    """

    name: str
    unit: str = ""
    factor: float = 1.0
    words: tuple[str, ...] = ()

    def number(self, value: float) -> str:
        if self.words and value in range(len(self.words)):
            return self.words[int(value)]
        value = float(value) * self.factor + 0.0  # which leaves no -0
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"

    def amount(self, value: float) -> str:
        """The value with its unit."""
        unit = "step" if (self.unit, value) == ("steps", 1) else self.unit
        return f"{self.number(value)} {unit}".rstrip()

    def span(self, low: float, high: float) -> str:
        low, high = (x * (abs(x) > ROUNDING * (high - low)) for x in (low, high))
        if self.number(low) == self.number(high):
            return self.amount(high)
        return f"{self.number(low)} to {self.amount(high)}"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def observation_labels(env: gym.Env) -> list[Label]:
    """One for each column of a flat observation."""
    space, core = env.observation_space, env.unwrapped
    labels = list(_by_structure(space, "observation", one_hot=True))
    changed = any(isinstance(layer, gym.ObservationWrapper) for layer in layers(env))
    if changed or not isinstance(space, Box) or space.shape != core.observation_space.shape:
        return labels
    known = _documented(core, "Observation") or _declared_features(core, space.shape)
    if not known and type(core).__module__.startswith("gymnasium."):
        known = [Label(name) for name in _IN_PROSE.get(type(core).__name__, ())]
    # Ant and Humanoid document their leading entries only.
    leading = getattr(core, "_exclude_current_positions_from_observation", False)
    if len(known) == len(labels) or (leading and len(known) < len(labels)):
        return known + labels[len(known) :]
    return labels


def action_labels(env: gym.Env) -> list[Label]:
    """One for each column of a flat action."""
    space, core = env.action_space, env.unwrapped
    labels = list(_by_structure(space, "action", one_hot=False))
    if space != core.action_space or any(isinstance(x, gym.ActionWrapper) for x in layers(env)):
        return labels
    known = [label.name for label in _documented(core, "Action")]
    if isinstance(space, Discrete):
        known = known or _declared_choices(core)
        named = len(known) == space.n and space.start == 0
        return [Label("the action", words=tuple(known) if named else ())]
    if (model := mujoco_model(core)) is not None and not known:
        known = [model.actuator(i).name for i in range(model.nu)]
    # An action is a control, which a gear turns into the documented torque, so it has no unit.
    return list(map(Label, known)) if len(known) == len(labels) and all(known) else labels


def parameter_labels(core: gym.Env, name: str, shape: Sequence[int]) -> list[Label]:
    """One for each entry of a parameter that ``ParameterNoise`` varies."""
    model, places = mujoco_model(core), list(np.ndindex(*shape))
    classic = type(core).__module__.startswith("gymnasium.envs.classic_control")
    unit = (_MODEL_UNITS if model is not None else _CLASSIC_UNITS if classic else {}).get(name, "")
    prefix, _, quantity = name.partition("_")
    if model is None or prefix not in _ELEMENTS or not hasattr(model, name):
        return [Label(indexed(name, place), unit) for place in places]
    kind, labels = _ELEMENTS[prefix], []
    for first, *rest in places:
        number = int(model.dof_jntid[first]) if prefix == "dof" else first
        owner = getattr(model, kind)(number).name or number
        what = indexed(quantity, rest) if any(rest) else quantity
        if name == "geom_friction":
            what = f"{('sliding', 'torsional', 'rolling')[rest[0]]} friction"
        labels.append(Label(f"the {what} of the {kind} {owner}", unit))
    return labels


def indexed(name: str, place: Sequence[int]) -> str:
    return f"{name}[{', '.join(map(str, place))}]" if place else name


def _by_structure(space: Space, name: str, one_hot: bool, top: bool = True) -> Iterator[Label]:
    if isinstance(space, Dict):
        for key, part in space.spaces.items():
            yield from _by_structure(part, str(key) if top else f"{name}.{key}", one_hot, False)
    elif isinstance(space, Tuple):
        for i, part in enumerate(space.spaces):
            yield from _by_structure(part, f"{name}[{i}]", one_hot, False)
    elif isinstance(space, Discrete) and one_hot:
        choices = range(space.start, space.start + space.n)
        yield from (Label(f"{name} = {choice}", words=YES_OR_NO) for choice in choices)
    elif isinstance(space, Box) and len(space.shape) > 1:
        yield from (Label(indexed(name, place)) for place in np.ndindex(space.shape))
    elif (size := codec.width(space) if one_hot else math.prod(space.shape or ())) == 1 and not top:
        yield Label(name)
    else:
        yield from (Label(f"{name} {i}" if top else f"{name}[{i}]") for i in range(size))


def _documented(core: gym.Env, what: str) -> list[Label]:
    """From the first table or numbered list of a section of the docstring, as Gymnasium has."""
    section = re.search(rf"## {what} Space(.*?)(\n\s*## |\Z)", type(core).__doc__ or "", re.S)
    labels: list[Label] = []
    for line in section[1].splitlines() if section else ():
        entry = re.match(r"\s*(?:\|\s*(\d+)\s*\|([^|]+)\|(.*)|- (\d+): (.+))", line)
        if not entry:
            continue
        if int(entry[1] or entry[4]) != len(labels):
            break
        name, rest = (entry[2] or entry[5]).replace("`", "").strip(), entry[3] or ""
        # MountainCar's "velocity (v)" gives a symbol, and no unit.
        found = re.search(r"[a-z] \((?!v\))([a-zA-Z/ ]+)\)\s*\|?\s*$| (rad) ", rest)
        unit = found[1] or found[2] if found else ""
        if unit.startswith("rad"):
            labels.append(Label(name.lower(), unit.replace("rad", "degrees"), 180 / math.pi))
        else:
            labels.append(Label(name.lower(), unit))
    return labels


def _declared_features(core: Any, shape: tuple[int, ...]) -> list[Label]:
    """highway-env's kinematics: a row for the agent's own vehicle, and then for the nearest."""
    kind = getattr(core, "observation_type", None)
    features = getattr(kind, "features", ())
    if getattr(kind, "order", None) != "sorted" or shape[1:] != (len(features),):
        return []
    rows = ["its own vehicle", *(f"nearby vehicle {i}" for i in range(1, shape[0]))]
    return [Label(f"the observed {feature} of {row}") for row in rows for feature in features]


def _declared_choices(core: Any) -> list[str]:
    """As Atari and highway-env name their actions."""
    if callable(meanings := getattr(core, "get_action_meanings", None)):
        return list(map(str, meanings()))
    choices = getattr(getattr(core, "action_type", None), "actions", None)
    return list(map(str, choices.values())) if isinstance(choices, dict) else []
