"""Gymnasium's MuJoCo tasks as functions of many states at once.

Each reads its constants from the user's own instance, so constructor arguments carry over.
"""

import sys
from abc import ABC, abstractmethod
from importlib import import_module
from types import FunctionType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rsrl.core.checks import Array

RobotEnv = Any  # one of Gymnasium's MuJoCo tasks, each with private attributes of its own
State = dict[str, Array]  # MuJoCo's fields, a row per episode


class Outcome(NamedTuple):
    rewards: Array
    terminated: Array
    margin: Array | None  # the distance to the nearest limit of health; negative past one


class Robot(ABC):
    """One task's observation, reward and termination.

    Attributes:
        fields: what it reads of MuJoCo's data.
        reset_scale: the spread of the initial state, where the environment does not say.
        normal_velocity: whether initial velocities are normal. All else is uniform.
    """

    fields: ClassVar[tuple[str, ...]] = ("qpos", "qvel")
    reset_scale: float = 0.0
    normal_velocity = False
    survival_bonus = 0.0

    def __init__(self, env: RobotEnv, version: int) -> None:
        self.env, self.version = env, version
        self.dt = env.dt
        self.reset_scale = getattr(env, "_reset_noise_scale", self.reset_scale)

    @abstractmethod
    def observe(self, state: State) -> Array: ...

    @abstractmethod
    def judge(self, state: State, actions: Array, previous_x: Array) -> Outcome: ...


class InvertedPendulum(Robot):
    reset_scale = 0.01

    def observe(self, state: State) -> Array:
        return np.concatenate([state["qpos"], state["qvel"]], axis=1)

    def judge(self, state: State, actions: Array, previous_x: Array) -> Outcome:
        margin = 0.2 - np.abs(state["qpos"][:, 1])
        fallen = margin < 0
        return Outcome(np.where(fallen & (self.version > 4), 0.0, 1.0), fallen, margin)


class InvertedDoublePendulum(Robot):
    fields = (*Robot.fields, "site_xpos", "qfrc_constraint")
    reset_scale = 0.1
    normal_velocity = True

    def observe(self, state: State) -> Array:
        qpos, forces = state["qpos"], state["qfrc_constraint"]
        rates = np.concatenate([state["qvel"], forces[:, :1] if self.version > 4 else forces], 1)
        angles = qpos[:, 1:]
        return np.concatenate([qpos[:, :1], np.sin(angles), np.cos(angles), rates.clip(-10, 10)], 1)

    def judge(self, state: State, actions: Array, previous_x: Array) -> Outcome:
        x, _, height = state["site_xpos"][:, 0].T
        qvel, fallen = state["qvel"], height <= 1
        alive = self.env._healthy_reward * ~fallen if self.version > 4 else 10.0
        distance = 0.01 * x**2 + (height - 2) ** 2
        speed = 1e-3 * qvel[:, 1] ** 2 + 5e-3 * qvel[:, 2] ** 2
        return Outcome(alive - distance - speed, fallen, height - 1)


class Runner(Robot):
    """A robot that is paid for its speed along x, less the cost of its actions."""

    hidden = 1  # the leading positions that it does not see

    def observe(self, state: State) -> Array:
        hidden = self.hidden * self.env._exclude_current_positions_from_observation
        return np.concatenate([state["qpos"][:, hidden:], state["qvel"]], axis=1)

    def judge(self, state: State, actions: Array, previous_x: Array) -> Outcome:
        speed = (state["qpos"][:, 0] - previous_x) / self.dt
        cost = self.env._ctrl_cost_weight * np.einsum("na,na->n", actions, actions)
        rewards = self.env._forward_reward_weight * speed - cost
        return Outcome(rewards, np.zeros(len(rewards), bool), None)


class Swimmer(Runner):
    hidden = 2


class HalfCheetah(Runner):
    normal_velocity = True


class Walker(Runner):
    """A runner that is paid for staying upright, and may fall."""

    def __init__(self, env: RobotEnv, version: int) -> None:
        super().__init__(env, version)
        self.survival_bonus = env._healthy_reward
        self._low, self._high = np.array(self.healthy_ranges()).T[:, :, None]

    def healthy_ranges(self) -> list[tuple]:
        """The open ranges of the height, the angle, and any further values of the state."""
        return [self.env._healthy_z_range, self.env._healthy_angle_range]

    def observe(self, state: State) -> Array:
        return super().observe(state | {"qvel": state["qvel"].clip(-10, 10)})

    def judge(self, state: State, actions: Array, previous_x: Array) -> Outcome:
        values = np.concatenate([state["qpos"].T, state["qvel"].T])[1 : 1 + len(self._low)].copy()
        margin = np.minimum(values - self._low, self._high - values).min(axis=0)
        healthy, ends = margin > 0, bool(self.env._terminate_when_unhealthy)
        bonus = self.survival_bonus * (healthy | (ends and self.version == 4))
        rewards = super().judge(state, actions, previous_x).rewards + bonus
        return Outcome(rewards, ~healthy & ends, margin if ends else None)


class Hopper(Walker):
    def healthy_ranges(self) -> list[tuple]:
        (height, angle), any_value = super().healthy_ranges(), self.env._healthy_state_range
        others = self.env.model.nq + self.env.model.nv - 3
        return [height, np.clip(angle, *any_value), *[any_value] * others]


_ROBOTS: dict[str, type[Robot]] = {
    "inverted_pendulum": InvertedPendulum,
    "inverted_double_pendulum": InvertedDoublePendulum,
    "swimmer": Swimmer,
    "hopper": Hopper,
    "half_cheetah": HalfCheetah,
    "walker2d": Walker,
}
_CALLBACKS = ("control", "passive", "contactfilter", "sensor", "act_dyn", "act_gain", "act_bias")
_UNDERSTOOD = {
    *("xml_file", "frame_skip", "reset_noise_scale", "exclude_current_positions_from_observation"),
    *("forward_reward_weight", "ctrl_cost_weight", "healthy_reward", "terminate_when_unhealthy"),
    *("healthy_state_range", "healthy_z_range", "healthy_angle_range"),
    *("render_mode", "width", "height", "camera_id", "camera_name", "default_camera_config"),
}


def find_robot(env: RobotEnv) -> Robot | None:
    """The vectorised task for exactly this class and these arguments, if there is one."""
    package, _, module = type(env).__module__.rpartition(".")
    name, _, version = module.rpartition("_v")
    if package != "gymnasium.envs.mujoco" or name not in _ROBOTS or version not in ("4", "5"):
        return None
    arguments = {*env._ezpickle_kwargs, *(env.spec.kwargs if env.spec else ())}
    if arguments - _UNDERSTOOD or _patched(type(env)) or _needs_gymnasium(env):
        return None
    return _ROBOTS[name](env, int(version))


def callbacks() -> list[str]:
    """The names of the callbacks that now take part in MuJoCo's physics, in this process."""
    mujoco = sys.modules.get("mujoco")
    return [name for name in _CALLBACKS if mujoco and getattr(mujoco, f"get_mjcb_{name}")()]


def import_batches() -> None:
    """Import ``mujoco.batch``: that compiles a model, which fails under a Python callback."""
    mujoco = sys.modules["mujoco"]
    held = {name: getattr(mujoco, f"get_mjcb_{name}")() for name in callbacks()}
    try:
        for name in held:
            getattr(mujoco, f"set_mjcb_{name}")(None)
        import_module("mujoco.batch")
    finally:
        for name, callback in held.items():
            getattr(mujoco, f"set_mjcb_{name}")(callback)


def _patched(kind: type) -> bool:
    """Whether a method of Gymnasium's class has been replaced."""
    members = (member for base in kind.__mro__ for member in vars(base).values())
    functions = [member for member in members if isinstance(member, FunctionType)]
    return any(
        not x.__globals__["__name__"].startswith(("gymnasium.", "typing")) for x in functions
    )


def _needs_gymnasium(env: RobotEnv) -> bool:
    """A batch runs no Python callback, and loses the state of sleeping bodies and of IPC."""
    bits = sys.modules["mujoco"].mjtEnableBit.__members__
    stateful = sum(int(bit) for name, bit in bits.items() if name in ("mjENBL_SLEEP", "mjENBL_IPC"))
    return bool(callbacks() or env.model.opt.enableflags & stateful)
