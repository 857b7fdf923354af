"""What follows a robot's physics in a step: its reward, its termination and its observation."""

import math
from functools import partial

import numpy as np

from rsrl.backends.batch import Step
from rsrl.core.checks import Array
from rsrl.envs.jit import Record, cached, inline
from rsrl.envs.robots import Task

# Of each episode's last step, by Gymnasium's names; and the episode's least margin.
_NAMES = """x_position y_position x_velocity y_velocity distance_from_origin z_distance_from_origin
    reward_forward reward_ctrl reward_survive distance_penalty velocity_penalty margin"""
FACTS = np.dtype([(name, float) for name in _NAMES.split()])

_cached = partial(cached, uses=["envs/robots.py"], nogil=True)


@_cached
def observe_rows(parts: tuple, fields: tuple, observations: Array) -> None:
    """Write what the first episodes see. ``parts`` is a ``Task`` as a plain tuple."""
    task = Task(*parts)
    for e in range(len(observations)):
        _observe(task, fields, e, observations[e])


@_cached
def close_step(
    parts: tuple, fields: tuple, facts: Array, ids: Array, actions: Array, out: tuple
) -> None:
    """Fill the ``Step`` of episodes whose physics has moved, all but its ``diverged``."""
    _close(Task(*parts), fields, facts, ids, actions, Step(*out))


@inline
def _close(task: Task, fields: tuple, facts: Array, ids: Array, actions: Array, out: Step) -> None:
    qpos, qvel, sites, _ = fields
    for k in range(len(ids)):
        e = ids[k]
        own = facts[e]
        if task.double:
            x, height = sites[e, 0, 0], sites[e, 0, 2]
            own.distance_penalty = -(0.01 * x**2 + (height - 2) ** 2)
            own.velocity_penalty = -(1e-3 * qvel[e, 1] ** 2 + 5e-3 * qvel[e, 2] ** 2)
            margin = height - 1
        else:
            _travel(task, own, qpos[e, 0], qpos[e, 1])
            own.reward_ctrl = -np.float32(task.control_weight) * _effort(actions[k, : task.motors])
            margin = _margin(task.healthy, qpos[e], qvel[e])
        own.reward_survive = task.bonus if margin > 0 else task.fallen_bonus
        paid = own.reward_forward + own.reward_ctrl + own.reward_survive
        out.rewards[k] = paid + own.distance_penalty + own.velocity_penalty
        out.terminated[k] = out.failed[k] = task.ends and not margin > 0
        out.truncated[k] = False
        if task.ends:
            own.margin = min(own.margin, margin)
        _observe(task, fields, e, out.observations[k])


@inline
def _travel(task: Task, own: Record, x: float, y: float) -> None:
    own.x_velocity, own.y_velocity = (x - own.x_position) / task.dt, (y - own.y_position) / task.dt
    own.x_position, own.y_position = x, y
    own.distance_from_origin, own.z_distance_from_origin = math.sqrt(x * x + y * y), y - task.height
    own.reward_forward = task.forward_weight * own.x_velocity


@inline
def _effort(action: Array) -> np.float32:
    """The sum of squares, in the action's own precision, and four abreast as NumPy adds them."""
    a = b = c = d = np.float32(0)
    for i in range(-(-len(action) // 4) * 4):
        value = np.float32(action[i] if i < len(action) else 0.0)
        a, b, c, d = b, c, d, a + value * value
    return (a + b) + (c + d)


@inline
def _margin(healthy: Array, qpos: Array, qvel: Array) -> float:
    """The distance to the nearest limit of health; negative past one."""
    least = np.inf
    for i in range(len(healthy)):
        value = qpos[i + 1] if i + 1 < len(qpos) else qvel[i + 1 - len(qpos)]
        least = min(least, value - healthy[i, 0], healthy[i, 1] - value)
    return least


@inline
def _observe(task: Task, fields: tuple, e: int, seen: Array) -> None:
    qpos, qvel, _, forces = fields
    n = qpos.shape[1]
    first = 2 * n - 1 if task.double else n - task.hidden  # of the velocities
    for i in range(task.hidden, n):
        if task.double and i:
            seen[i], seen[n - 1 + i] = math.sin(qpos[e, i]), math.cos(qpos[e, i])
        else:
            seen[i - task.hidden] = qpos[e, i]
    for i in range(len(seen) - first):
        rate = qvel[e, i] if i < n else forces[e, i - n]
        seen[first + i] = min(max(rate, -task.fastest), task.fastest)
