"""The integrators, and the loop over episodes."""

from functools import partial

import numpy as np

from rsrl.backends.planar.constants import COLUMNS, STEP_DAMPING
from rsrl.backends.planar.contacts import constrain, pressure, settle, solve
from rsrl.backends.planar.dynamics import LOAD, POSE, Pose, gather, move, shove
from rsrl.backends.planar.geometry import Point, Vector
from rsrl.backends.planar.lanes import LANES, WIDTH, lane, spread, with_lane
from rsrl.backends.planar.model import Tree
from rsrl.core.checks import Array
from rsrl.envs.jit import cached, inline

BROKEN = 1e10  # MuJoCo's limit on velocities


@partial(cached, nogil=True)
def advance(
    parts: tuple,
    constants: Array,
    fields: tuple,
    ids: Array,
    controls: Array,
    steps: int,
    broken: Array,
) -> None:
    """Do to these rows of ``FIELDS`` what ``mj_step`` does, or ``mj_forward`` if ``steps`` is 0.

    ``parts`` is a ``Tree`` as a plain tuple, which is quicker to pass. ``constants`` has a table
    for each episode, or one for all. ``broken`` gets which of the ``ids`` blew up.
    """
    tree, (qpos, qvel, site_xpos, qfrc_constraint) = Tree(*parts), fields
    n, h = len(tree.joints), tree.timestep
    q, v, a, stage_q, stage_v, dq, dv = np.zeros((7, n), LANES)
    u, own = np.empty(controls.shape[1], LANES), np.empty(constants.shape[1:], LANES)
    poses, loads = np.empty(n + 1, POSE), np.empty(n, LOAD)
    free, system = np.zeros((2, n + 1, n), LANES)
    rows, count = np.empty((n + 6 * len(tree.pairs), n + 3), LANES), 0
    zero, order = a[0], np.empty((3, len(ids)), np.int64)
    _sort(qfrc_constraint, ids, order)

    for first in range(0, len(ids), WIDTH):
        places, block = order[0, first : first + WIDTH], order[1, first : first + WIDTH]
        for k in range(WIDTH):
            e = min(k, len(block) - 1)  # spare lanes repeat the last episode
            for i in range(n):
                q[i], a[i] = with_lane(q[i], qpos[block[e], i], k), zero
                v[i] = with_lane(v[i], qvel[block[e], i], k)
            for i in range(len(u)):
                u[i] = with_lane(u[i], controls[places[e], i], k)
        if first == 0 or len(constants) > 1:
            _load(constants, block, own)
            origin: Vector = Point(zero, zero)
            gravity: Vector = Point(own[-1, 0], own[-1, 1])
            poses[-1] = Pose(origin, origin + 1, origin, origin - gravity, zero, zero)

        for _ in range(max(steps, 1)):
            for i in range(n):
                stage_q[i], stage_v[i], dq[i], dv[i] = q[i], v[i], zero, zero
            for stage in range(4 if tree.runge_kutta and steps else 1):
                move(tree, own, stage_q, stage_v, poses, loads)
                shove(tree, u, poses, loads)
                gather(tree, own, stage_q, stage_v, u, poses, loads, free)
                count = constrain(tree, own, stage_q, stage_v, poses, rows)
                settle(free, system, rows[:count], a)
                weight, ahead = 1 / 3 if 0 < stage < 3 else 1 / 6, h if stage == 2 else h / 2
                for i in range(n):
                    dq[i], dv[i] = dq[i] + weight * stage_v[i], dv[i] + weight * a[i]
                    stage_q[i], stage_v[i] = q[i] + ahead * stage_v[i], v[i] + ahead * a[i]
            if not tree.runge_kutta:
                _euler(h, own, free, system, v, a, dq, dv)
            for i in range(n if steps else 0):
                q[i], v[i] = q[i] + h * dq[i], v[i] + h * dv[i]

        # As in MuJoCo, sites and forces are those of the integrator's last stage.
        for i in range(n):
            dv[i] = zero
        for r in range(count):
            force = max(pressure(rows[r], a), 0.0)
            for i in range(n):
                dv[i] += force * rows[r, i]
        for k, e in enumerate(block):
            broken[places[k]] = False
            for i in range(n):
                qpos[e, i], qvel[e, i] = lane(q[i], k), lane(v[i], k)
                qfrc_constraint[e, i] = lane(dv[i], k)
                broken[places[k]] |= not abs(qvel[e, i]) < BROKEN
            for s, site in enumerate(tree.sites):
                place = poses[site.link].anchor + poses[site.link].rotation * site.place
                site_xpos[e, s, 0], site_xpos[e, s, 2] = lane(place.real, k), lane(place.imag, k)


@inline
def _sort(forces: Array, ids: Array, order: Array) -> None:
    """Fill ``order`` with places in ``ids``, and those ids, by how many joints were constrained.

    A register pays for each constraint of any lane, so those in flight should share one.
    """
    for k in range(len(ids)):
        order[2, k] = 0
        for i in range(forces.shape[1]):
            order[2, k] += forces[ids[k], i] != 0
    filled = 0
    for constrained in range(forces.shape[1] + 1):
        for k in range(len(ids)):
            if order[2, k] == constrained:
                order[0, filled], order[1, filled], filled = k, ids[k], filled + 1


@inline
def _load(constants: Array, block: Array, own: Array) -> None:
    """Give each lane its episode's constants."""
    for i in range(len(own)):
        for column in range(COLUMNS):
            values = spread(constants[0, i, column])
            if len(constants) > 1:
                for k in range(WIDTH):
                    e = block[min(k, len(block) - 1)]
                    values = with_lane(values, constants[e, i, column], k)
            own[i, column] = values


@inline
def _euler(
    h: float, own: Array, free: Array, system: Array, v: Array, a: Array, dq: Array, dv: Array
) -> None:
    """The rates of a semi-implicit step, with implicit damping ``B``: ``(M + h B) dv = M a``."""
    n = len(v)
    for i in range(n):
        for j in range(i + 1):
            system[i, j] = free[i, j]
        system[i, i] += own[i, STEP_DAMPING]
        system[n, i] = own[i, STEP_DAMPING] * a[i]
    solve(system, dv)
    for i in range(n):
        dv[i] = a[i] - dv[i]
        dq[i] = v[i] + h * dv[i]
