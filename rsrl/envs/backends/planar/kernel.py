"""The integrators, and the loop over episodes."""

from functools import partial

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.backends.planar.contacts import constrain, pressure, settle, solve
from rsrl.envs.backends.planar.dynamics import LOAD, POSE, Pose, gather, move
from rsrl.envs.backends.planar.geometry import Point, Vector
from rsrl.envs.backends.planar.lanes import LANES, WIDTH, inline, lane, with_lane
from rsrl.envs.backends.planar.model import Tree
from rsrl.envs.jit import cached

FIELDS = ("qpos", "qvel", "site_xpos", "qfrc_constraint")


@partial(cached, nogil=True)
def advance(parts: tuple, fields: tuple, ids: Array, controls: Array, steps: int) -> None:
    """Do to these rows of ``FIELDS`` what ``mj_step`` does, or ``mj_forward`` if ``steps`` is 0.

    ``parts`` is a ``Tree`` as a plain tuple, which is quicker to pass.
    """
    tree, (qpos, qvel, site_xpos, qfrc_constraint) = Tree(*parts), fields
    n, h = len(tree.joints), tree.timestep
    q, v, a, u, stage_q, stage_v, dq, dv = np.zeros((8, n), LANES)
    poses, loads = np.empty(n + 1, POSE), np.empty(n, LOAD)
    free, system = np.zeros((2, n + 1, n), LANES)
    rows, count = np.empty((n + 6 * len(tree.pairs), n + 3), LANES), 0
    zero = a[0]
    origin: Vector = Point(zero, zero)
    poses[-1] = Pose(origin, origin + 1, origin, origin - tree.gravity, zero, zero)

    for first in range(0, len(ids), WIDTH):
        block = ids[first : first + WIDTH]
        for k in range(WIDTH):
            e = min(k, len(block) - 1)  # spare lanes repeat the last episode
            for i in range(n):
                q[i], a[i] = with_lane(q[i], qpos[block[e], i], k), zero
                v[i] = with_lane(v[i], qvel[block[e], i], k)
            for i in range(controls.shape[1]):
                u[i] = with_lane(u[i], controls[first + e, i], k)

        for _ in range(max(steps, 1)):
            for i in range(n):
                stage_q[i], stage_v[i], dq[i], dv[i] = q[i], v[i], zero, zero
            for stage in range(4 if tree.runge_kutta and steps else 1):
                move(tree, stage_q, stage_v, poses, loads)
                gather(tree, stage_q, stage_v, u, poses, loads, free)
                count = constrain(tree, stage_q, stage_v, poses, rows)
                settle(free, system, rows[:count], a)
                weight, ahead = 1 / 3 if 0 < stage < 3 else 1 / 6, h if stage == 2 else h / 2
                for i in range(n):
                    dq[i], dv[i] = dq[i] + weight * stage_v[i], dv[i] + weight * a[i]
                    stage_q[i], stage_v[i] = q[i] + ahead * stage_v[i], v[i] + ahead * a[i]
            if not tree.runge_kutta:
                _euler(tree, free, system, v, a, dq, dv)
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
            for i in range(n):
                qpos[e, i], qvel[e, i] = lane(q[i], k), lane(v[i], k)
                qfrc_constraint[e, i] = lane(dv[i], k)
            for s, site in enumerate(tree.sites):
                place = poses[site.link].anchor + poses[site.link].rotation * site.place
                site_xpos[e, s, 0], site_xpos[e, s, 2] = lane(place.real, k), lane(place.imag, k)


@inline
def _euler(
    tree: Tree, free: Array, system: Array, v: Array, a: Array, dq: Array, dv: Array
) -> None:
    """The rates of a semi-implicit step, with implicit damping ``B``: ``(M + h B) dv = M a``."""
    n, h = len(v), tree.timestep
    for i in range(n):
        for j in range(i + 1):
            system[i, j] = free[i, j]
        system[i, i] += h * tree.joints[i].damping
        system[n, i] = h * tree.joints[i].damping * a[i]
    solve(system, dv)
    for i in range(n):
        dv[i] = a[i] - dv[i]
        dq[i] = v[i] + h * dv[i]
