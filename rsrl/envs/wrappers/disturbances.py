"""Wrappers for what goes wrong around a controller: shoves, late actions and dead sensors."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Space, Tuple

from rsrl.core.checks import Array, Info, InputError, check_choice, check_count, check_number
from rsrl.core.limits import MAX_SIZE
from rsrl.draws.choices import pick
from rsrl.draws.streams import DROPOUT, PUSH
from rsrl.envs.robots import RobotEnv
from rsrl.envs.scenario import declared_scenario, draw_scenario, without_parts
from rsrl.envs.wrappers.models import mujoco_model, pushing, usual_body
from rsrl.envs.wrappers.noise import Noise
from rsrl.envs.wrappers.switches import Disturbance, Switch


class Push(Noise, gym.utils.RecordConstructorArgs):
    """Shoves a body of a MuJoCo robot along the ground's plane, at random times.

    The force adds to any others, and reaches a policy only through the robot's motion.

    Args:
        env: a MuJoCo environment.
        sigma: the standard deviation of the force along x and along y, in newtons.
        rate: the chance that a shove begins at a step. It replaces one under way.
        steps: how long a shove lasts.
        body: its name in the model; by default the first, which is the torso or the cart. If that
            is fixed, it is the one that carries the most mass among those that can move.

    Attributes:
        body: its number in the model.
        force: along x and y, in the last step.

    Raises:
        InputError: the environment has no MuJoCo model or no such body, or a number is off range.
    """

    def __init__(
        self,
        env: gym.Env,
        sigma: float,
        rate: float = 0.01,
        steps: int = 1,
        body: str | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, sigma=sigma, rate=rate, steps=steps, body=body
        )
        sigma = check_number("the sigma of a push", sigma)
        super().__init__(env, PUSH, "push", np.array([1, sigma, sigma]), np.zeros(3))
        self._threshold = _threshold(check_number("the rate of pushes", rate, high=1))
        self._steps = check_count("the steps of a push", steps)
        robot: RobotEnv = env.unwrapped
        if mujoco_model(robot) is None:
            raise InputError(
                f"Push needs a MuJoCo environment, got {type(robot).__name__}; try ActionNoise"
            )
        names = [robot.model.body(i).name for i in range(1, robot.model.nbody)]
        if body is not None:
            check_choice("body", body, filter(None, names))
        self.body = usual_body(robot.model) if body is None else 1 + names.index(body)
        self._named = body is not None
        self.force, self._left = np.zeros(2), 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        self.force, self._left = np.zeros(2), 0
        return super().reset(seed=seed, options=options)

    def name_draw(self, i: int) -> str:
        return ("the draw that starts a push", "the push along x", "the push along y")[i]

    def switches(self) -> list[Switch]:
        if self._threshold == -math.inf or not self.sigma[1]:
            return []
        robot: RobotEnv = self.unwrapped
        name = f"the Push on the body {robot.model.body(self.body).name or self.body!r}"
        return [Switch(name, {"_threshold": -math.inf}, {"_threshold": math.inf})]

    def step(self, action: object) -> tuple:
        # Drawn whether used or not, so that two policies meet the same shoves.
        drawn = self.sigma * self._white()
        if drawn[0] < self._threshold:
            self.force, self._left = drawn[1:], self._steps
        elif not self._left:
            self.force = np.zeros(2)
            return self.env.step(action)
        self._left -= 1
        if self.revision == 0:
            return self._step_as_first_released(action)
        robot: RobotEnv = self.unwrapped
        with pushing(robot.data, self.body, self.force):
            return self.env.step(action)

    def _step_as_first_released(self, action: object) -> tuple:
        robot: RobotEnv = self.unwrapped
        applied = robot.data.xfrc_applied[self.body if self._named else 1, :2]
        before = applied.copy()
        applied += self.force
        try:
            return self.env.step(action)
        finally:
            applied[:] = before


class ActionDelay(Disturbance, gym.utils.RecordConstructorArgs):
    """Each action arrives some steps late.

    Until the first arrives, a ``Box`` gets its action nearest to 0. Other spaces have no such
    action, and get the first one at once.

    Args:
        env: any environment.
        steps: the delay; or its least and greatest, between which each episode draws one evenly.
            That draw is the scenario's part ``action_delay``.

    Attributes:
        delays, delay: those that it draws from, and this episode's.

    Raises:
        InputError: ``steps`` is neither a count nor two counts in rising order.
    """

    def __init__(self, env: gym.Env, steps: int | Sequence[int]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps)
        super().__init__(env)
        pair = np.ravel(np.array(steps, object))
        ends = [check_count("the steps of a delay", end, 0, MAX_SIZE) for end in pair]
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise InputError(f"a delay is a count of steps, or (least, greatest), got {steps!r}")
        self.delays = range(ends[0], ends[-1] + 1)
        beneath = sum(name.startswith("action_delay") for name in declared_scenario(env))
        name = f"action_delay_{beneath + 1}" if beneath else "action_delay"
        self.scenario = {name: 1} if len(self.delays) > 1 else {}
        self.delay = ends[0]
        self._waiting: deque[object] = deque()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        result = self.env.reset(seed=seed, options=without_parts(options, self.scenario))
        for z in draw_scenario(self.scenario, options, self.np_random).values():
            self.delay = self.delays[int(pick(z[0], len(self.delays)))]
        self._waiting.clear()
        return result

    def switches(self) -> list[Switch]:
        if not (longest := self.delays[-1]):
            return []
        off, on = ({"delay": x, "delays": range(x, x + 1)} for x in (0, longest))
        return [Switch("the ActionDelay", off, on)]

    def step(self, action: object) -> tuple:
        if not self._waiting:
            space = self.action_space
            idle = space.low.clip(0, None).clip(None, space.high) if type(space) is Box else action
            self._waiting.extend(copy.deepcopy(idle) for _ in range(self.delay))
        self._waiting.append(copy.deepcopy(action))  # the policy may write over its own
        return self.env.step(self._waiting.popleft())


class SensorDropout(Noise, gym.utils.RecordConstructorArgs):
    """Each reading drops out now and then, independently of the others.

    Args:
        env: its observations are a ``Box``, or a ``Dict`` or ``Tuple`` that holds some.
        rate: the chance that a working reading drops out at a step.
        steps: for how many steps.
        mode: ``"stuck"`` repeats its last value, and ``"zero"`` gives 0.

    Raises:
        InputError: the observations hold no ``Box``, or an argument is off range.
    """

    def __init__(
        self, env: gym.Env, rate: float = 0.01, steps: int = 5, mode: str = "stuck"
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, rate=rate, steps=steps, mode=mode)
        size = sum(box.low.size for box in _boxes(env.observation_space))
        super().__init__(env, DROPOUT, "dropout", np.ones(size), np.zeros(size))
        self._threshold = _threshold(check_number("the rate of dropouts", rate, high=1))
        self._steps = check_count("the steps of a dropout", steps)
        check_choice("mode of a dropout", mode, ("stuck", "zero"))
        self._stuck = mode == "stuck"
        if not list(_boxes(space := env.observation_space)):
            raise InputError(f"SensorDropout needs a Box of readings, got {space}; leave it off")
        self.observation_space = space if self._stuck else _holding_zero(space)
        self._sensors: list[tuple[Array, Array]] = []  # per box: what it shows, and for how long

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        observation, info = super().reset(seed=seed, options=options)
        self._sensors = []

        def connect(values: Array) -> Array:
            held = values.copy() if self._stuck else np.zeros_like(values)
            self._sensors.append((held, np.zeros(values.shape, int)))
            return values

        return _each_box(connect, self.observation_space, observation), info

    def step(self, action: object) -> tuple:
        observation, *rest = self.env.step(action)
        ends = np.cumsum([held.size for held, _ in self._sensors[:-1]], dtype=int)
        sensors = zip(self._sensors, np.split(self._white() < self._threshold, ends), strict=True)

        def read(values: Array) -> Array:
            (held, left), struck = next(sensors)
            left[struck.reshape(values.shape) & (left == 0)] = self._steps
            seen = np.where(left > 0, held, values)
            np.maximum(left - 1, 0, out=left)
            if self._stuck:
                np.copyto(held, seen)
            return seen

        return _each_box(read, self.observation_space, observation), *rest

    def name_draw(self, i: int) -> str:
        return f"the draw that drops observation {i}"

    def switches(self) -> list[Switch]:
        off, on = {"_threshold": -math.inf}, {"_threshold": math.inf}
        return [Switch("the SensorDropout", off, on)] if self._threshold > -math.inf else []


def _threshold(chance: float) -> float:
    """What a standard normal falls under with this chance."""
    return NormalDist().inv_cdf(chance) if 0 < chance < 1 else math.inf if chance else -math.inf


def _boxes(space: Space) -> Iterator[Box]:
    if isinstance(space, Box):
        yield space
    elif isinstance(space, Dict | Tuple):
        for part in space.values() if isinstance(space, Dict) else space:
            yield from _boxes(part)


def _each_box(change: Callable[[Array], Array], space: Space, value: object) -> object:
    if isinstance(space, Dict) and isinstance(value, dict):
        return value | {key: _each_box(change, part, value[key]) for key, part in space.items()}
    if isinstance(space, Tuple) and isinstance(value, tuple | list):
        return tuple(_each_box(change, *pair) for pair in zip(space, value, strict=True))
    return change(np.asarray(value, space.dtype)) if isinstance(space, Box) else value


def _holding_zero(space: Space) -> Space:
    if isinstance(space, Dict):
        return Dict([(key, _holding_zero(part)) for key, part in space.items()])
    if isinstance(space, Tuple):
        return Tuple(map(_holding_zero, space))
    if isinstance(space, Box):
        return Box(space.low.clip(None, 0), space.high.clip(0, None), dtype=space.low.dtype.type)
    return space
