"""The disturbances that a stress test varies, and the range of each."""

import math
from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from rsrl.core.checks import Array, InputError
from rsrl.envs.wrappers.models import mujoco_model
from rsrl.studies.task import TRAINING_KEYS, Task, changed, flat, parse_value

# Ratios of two levels: at which a limit is settled, and at which halving stops.
SETTLED, RESOLUTION = 2.0, 1.25
FINEST = 256  # a range that starts at 0 is resolved down to this part of it, unless it is told
FASTEST_PUSH = 10.0  # m/s that one step of the strongest push gives the whole robot
WIDEST_NOISE = 10  # times the spread of the observations, which a good policy keeps small
LONGEST_DELAY = 50
MODEL_PARAMETERS = "body_mass", "geom_friction", "dof_damping"
CLASSIC_PARAMETERS = "masscart", "masspole", "length", "m", "l"
MEANINGS = {
    "observation_sigma": "the standard deviation of the noise on each observation",
    "observation_bias": "the standard deviation of an offset on each observation, held all episode",
    "action_sigma": "the standard deviation of the noise on each action",
    "action_gain": "the standard deviation of each actuator's log gain: 0.1 is about 10%",
    "action_delay": "the steps by which every action is late",
    "dropout_rate": "the chance, at each step, that a reading drops out for a few steps",
    "push_sigma": "the standard deviation of the force of a shove, in newtons",
}
COUNTS = "action_delay", "push_steps", "dropout_steps", "max_episode_steps"
Asked = dict[str, tuple[float, float] | None]  # for each key, its ends if they are given


@dataclass(frozen=True)
class Range:
    """The levels of one key of a task. A higher level is taken to be harder.

    Attributes:
        floor: the distance from ``low`` under which levels are not told apart.
        whole: whether its levels are whole numbers.
    """

    key: str
    low: float
    high: float
    floor: float
    whole: bool = False

    @property
    def meaning(self) -> str:
        table, _, name = self.key.partition(".")
        if table == "parameter_sigma":
            return f"the standard deviation of the logarithm of {name}: 0.1 is about 10%"
        return MEANINGS.get(self.key, "")

    def place(self, level: float) -> float:
        """From 0 at the low end to 1 at the high one, on a logarithmic scale."""
        return math.log1p((level - self.low) / self.floor) / self._length

    def is_narrow(self, lower: float, upper: float) -> bool:
        """Whether these levels are within a factor of two, and a quarter of the range's scale."""
        gap = self.place(upper) - self.place(lower)
        near = gap <= min(math.log(SETTLED) / self._length, 1 / 4)
        return near or (self.whole and upper - lower <= 1)

    def between(self, lower: float, upper: float) -> float | None:
        """A round level half-way between two, or None if they are near enough."""
        first, last = self.place(lower), self.place(upper)
        if not self.whole and last - first <= min(math.log(RESOLUTION) / self._length, 1 / 16):
            return None
        level = self.low + self.floor * math.expm1((first + last) / 2 * self._length)
        if self.whole:
            return int(np.clip(round(level), lower + 1, upper - 1)) if upper - lower > 1 else None
        candidates = (float(f"{level:.{digits}g}") for digits in range(2, 17))
        near = (x for x in candidates if abs(x - level) < (upper - lower) / 8)
        return next((x for x in near if lower < x < upper), None)

    def task(self, task: Task, level: float) -> Task:
        """The task at this level. A disturbance that it lacks is left out at 0."""
        if level == 0 and self.meaning and not np.any(flat(task).get(self.key, 0)):
            return task
        return changed(task, {self.key: level})

    @property
    def _length(self) -> float:
        return math.log1p((self.high - self.low) / self.floor)


def parse(assignments: Sequence[str], fixed: Container[str] = ()) -> Asked:
    """What a user typed after ``--vary``. The keys that they have ``fixed`` cannot vary."""
    asked: Asked = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if key in asked:
            raise InputError(f"--vary names {key} twice; keep one")
        if key in fixed:
            raise InputError(f"{key} has both --set and --vary; keep one")
        if key in TRAINING_KEYS or key.startswith("eval_"):
            raise InputError(f"{key} is no part of the environment, so --vary cannot apply to it")
        asked[key] = _ends(assignment, text) if equals else None
    return asked


def ranges(task: Task, asked: Asked, observations: Array, steps: float) -> list[Range]:
    """Those asked for; or with none, every disturbance that applies.

    ``observations`` and ``steps``, the mean length, come from a few episodes of the policy.
    """
    with closing(task.make_env()) as env:
        usual = {each.key: each for each in _usual(task, env, observations, steps)}
    if not asked:
        return [each for each in usual.values() if _applies(task, each)]
    chosen = [_chosen(task, key, ends, usual) for key, ends in asked.items()]
    for each in chosen:
        for level in (each.low, each.high):
            each.task(task, level).make_env().close()
    return chosen


def _ends(assignment: str, text: str) -> tuple[float, float]:
    ends = [parse_value(part.strip()) for part in text.split(":")]
    numbers = [x for x in ends if type(x) in (int, float) and math.isfinite(x)]  # type: ignore[arg-type]
    if len(ends) != 2 or len(numbers) != 2:
        raise InputError(
            f"--vary takes KEY or KEY=LOW:HIGH, as in --vary action_sigma=0:0.5, got {assignment!r}"
        )
    low, high = np.array(numbers, object)
    if low >= high:
        raise InputError(
            f"--vary {assignment} must rise from an easy level to a hard one; put the lower first"
        )
    return low, high


def _chosen(
    task: Task, key: str, ends: tuple[float, float] | None, usual: dict[str, Range]
) -> Range:
    if ends is None and key in usual:
        return usual[key]
    if ends is None and key.startswith("parameter_sigma."):
        return _spread(key)
    if ends is None:
        changed(task, {key: 1}).make_env().close()  # which names an unknown key, or an unfit one
        raise InputError(f"{key} has no usual range; give one, as in --vary {key}=0:1")
    low, high = ends
    values = flat(task)
    counted = key in COUNTS or type(values.get(key, values.get(f"env_args.{key}"))) is int
    if counted and type(low) is type(high) is int:
        return Range(key, low, high, max(low, 1), whole=True)
    return Range(key, low, high, low if low > 0 else (high - low) / FINEST)


def _usual(task: Task, env: gym.Env, observations: Array, steps: float) -> Iterator[Range]:
    """Each reaches up to a level that swamps what it disturbs."""
    spreads = observations.std(axis=0)
    spreads = spreads[spreads > 0] if spreads.any() else np.ones(1)
    high, least = _round(WIDEST_NOISE * spreads.max()), max(spreads.min(), spreads.max() / 100)
    for key in ("observation_sigma", "observation_bias"):
        yield Range(key, 0, high, least / 100)
    space = env.action_space
    widths = (
        np.ravel(space.high.astype(float) - space.low) if isinstance(space, Box) else np.ones(1)
    )
    high = _round(widths.max()) if 0 < widths.max() < np.inf else 1.0
    yield Range("action_sigma", 0, high, high / FINEST)
    yield _spread("action_gain")
    yield Range("action_delay", 0, int(np.clip(steps / 4, 1, LONGEST_DELAY)), 1, whole=True)
    yield Range("dropout_rate", 0, 1.0, min(0.01 / steps, 1 / FINEST))
    core, names = env.unwrapped, list(task.parameter_sigma)
    if (model := mujoco_model(core)) is not None:
        lasts = getattr(core, "dt", model.opt.timestep) * (task.push_steps or 1)
        high = _round(model.body_mass.sum() * FASTEST_PUSH / lasts)
        yield Range("push_sigma", 0, high, high / FINEST / 4)
        names += MODEL_PARAMETERS
    elif type(core).__module__.startswith("gymnasium.envs.classic_control"):
        names += CLASSIC_PARAMETERS
    yield from (_spread(f"parameter_sigma.{name}") for name in names)


def _spread(key: str) -> Range:
    return Range(key, 0, 1.0, 1 / FINEST)


def _applies(task: Task, each: Range) -> bool:
    try:
        each.task(task, each.high).make_env().close()
    except InputError:
        return False
    return True


def _round(value: float) -> float:
    return float(f"{value:.2g}")
