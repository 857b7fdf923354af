"""Gymnasium's planar MuJoCo tasks, as tables of their rules.

Each reads its constants from the user's own instance, so constructor arguments carry over.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from rsrl.core.checks import Array

RobotEnv = Any  # one of Gymnasium's MuJoCo tasks, each with private attributes of its own


class Task(NamedTuple):
    """A robot's observation, reward and termination.

    A step pays ``forward_weight`` times the speed along x, less ``control_weight`` times the
    squared action, plus ``bonus`` while healthy. The double pendulum pays by its tip's place.
    """

    healthy: Array  # open ranges, a row each, for the values of (qpos, qvel) from the second on
    double: bool
    ends: bool  # being unhealthy terminates the episode
    hidden: int  # the leading positions that it does not see
    fastest: float  # velocities are seen clipped to this
    forward_weight: float
    control_weight: float
    bonus: float
    fallen_bonus: float
    height: float  # at the start
    dt: float
    frame_skip: int
    motors: int


class Robot(NamedTuple):
    """One of Gymnasium's tasks, and the instance that it was read from.

    Attributes:
        reset_scale: the spread of the initial state.
        normal_velocity: whether initial velocities are normal. All else is uniform.
        survival_bonus: what a walker is paid for merely standing.
        info: the keys of a step's info, and which of the kernel's ``FACTS`` each is.
    """

    env: RobotEnv
    name: str
    task: Task
    reset_scale: float
    normal_velocity: bool
    survival_bonus: float
    info: dict[str, str]


_MOTION = "x_position x_velocity"
_PAY = "reward_forward reward_ctrl"
_SWIM = f"{_MOTION} y_position y_velocity distance_from_origin"
_WALK = _MOTION, f"{_MOTION} z_distance_from_origin {_PAY} reward_survive"
_INFOS = {  # in versions 4 and 5
    "inverted_pendulum": ("", "reward_survive"),
    "inverted_double_pendulum": ("", "reward_survive distance_penalty velocity_penalty"),
    "swimmer": (f"{_SWIM} reward_fwd forward_reward reward_ctrl", f"{_SWIM} {_PAY}"),
    "half_cheetah": (f"{_MOTION} reward_run reward_ctrl", f"{_MOTION} {_PAY}"),
    "hopper": _WALK,
    "walker2d": _WALK,
}
_OLD_NAMES = dict.fromkeys(["reward_fwd", "forward_reward", "reward_run"], "reward_forward")


def _read(env: RobotEnv, name: str, version: int) -> Robot:
    own, double, walks = vars(env), name == "inverted_double_pendulum", _INFOS[name] is _WALK
    healthy = [(-0.2, 0.2)] if name == "inverted_pendulum" else []
    if walks:
        healthy = [env._healthy_z_range, env._healthy_angle_range]
    if (any_value := own.get("_healthy_state_range")) is not None:
        others = env.model.nq + env.model.nv - 3
        healthy = [healthy[0], np.clip(healthy[1], *any_value), *[any_value] * others]
    ends = bool(own.get("_terminate_when_unhealthy", "pendulum" in name))
    bonus = float(own.get("_healthy_reward", 10 if double else ends))
    hides = own.get("_exclude_current_positions_from_observation", False)
    task = Task(
        healthy=np.array(healthy, float).reshape(-1, 2),
        double=double,
        ends=ends,
        hidden=int(hides) * (2 if name == "swimmer" else 1),
        fastest=10.0 if walks or double else np.inf,
        forward_weight=float(own.get("_forward_reward_weight", 0)),
        control_weight=float(own.get("_ctrl_cost_weight", 0)),
        bonus=bonus,
        fallen_bonus=bonus * (ends and version == 4),
        height=float(env.init_qpos[1]),
        dt=float(env.dt),
        frame_skip=int(env.frame_skip),
        motors=int(env.model.nu),
    )
    scale = own.get("_reset_noise_scale", 0.1 if double else 0.01)
    info = {key: _OLD_NAMES.get(key, key) for key in _INFOS[name][version - 4].split()}
    return Robot(env, name, task, scale, double or name == "half_cheetah", bonus * walks, info)


_CALLBACKS = ("control", "passive", "contactfilter", "sensor", "act_dyn", "act_gain", "act_bias")
_UNDERSTOOD = {
    *("xml_file", "frame_skip", "reset_noise_scale", "exclude_current_positions_from_observation"),
    *("forward_reward_weight", "ctrl_cost_weight", "healthy_reward", "terminate_when_unhealthy"),
    *("healthy_state_range", "healthy_z_range", "healthy_angle_range"),
    *("render_mode", "width", "height", "camera_id", "camera_name", "default_camera_config"),
}


def find_robot(env: RobotEnv) -> Robot | str:
    """The task of exactly this class and these arguments; or else why there is none."""
    package, _, module = type(env).__module__.rpartition(".")
    name, _, version = module.rpartition("_v")
    if package != "gymnasium.envs.mujoco" or name not in _INFOS or version not in ("4", "5"):
        return f"rsrl has no simulator of its own for {type(env).__name__}"
    arguments = {*env._ezpickle_kwargs, *(env.spec.kwargs if env.spec else ())}
    if unknown := sorted(arguments - _UNDERSTOOD):
        return f"rsrl's simulator does not know the argument {unknown[0]}"
    if _patched(type(env)):
        return f"a method of {type(env).__name__} has been replaced"
    if _needs_gymnasium(env):
        return "MuJoCo has a callback set, or sleeping or IPC enabled"
    return _read(env, name, int(version))


def callbacks() -> list[str]:
    """The names of the callbacks that now take part in MuJoCo's physics, in this process."""
    mujoco = sys.modules.get("mujoco")
    return [name for name in _CALLBACKS if mujoco and getattr(mujoco, f"get_mjcb_{name}")()]


def has_batches() -> bool:
    """Whether this MuJoCo has ``mujoco.batch``, which its older versions lack."""
    return "mujoco.batch" in sys.modules or find_spec("mujoco.batch") is not None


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
