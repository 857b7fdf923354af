"""A MuJoCo model as a planar tree. Points and directions in the plane are complex numbers.

Each joint carries one link; a body belongs to its last joint. Places are measured from the link's
joint, in the pose where every joint stands at its reference.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import mujoco
import numpy as np
from mujoco import MjModel
from numpy.typing import DTypeLike

from rsrl.core.checks import Array

FLOOR = 0  # the geom that is no capsule


def _record(ints: str = "", points: str = "", floats: str = "", **others: DTypeLike) -> np.dtype:
    kinds = (ints, np.int64), (points, np.complex128), (floats, np.float64)
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype([*fields, *others.items()], align=True)


# A soft constraint begins within its margin, and its impedance rises over its width.
SOFT = _record(floats="margin stiffness damping least most width")
JOINT = _record(
    "parent motor",
    "offset slide centre heading",  # a slide's direction; the centre of mass; its first axis
    "turn reference rest low high weakest strongest",
    limit=SOFT,
    axes=(np.int64, 3),  # its body's principal axes: the two in the plane, and then the third
)
CAPSULE = _record("link", "centre half", "radius reach")
PAIR = _record("first second", soft=SOFT)
SITE = _record("link", "place")


class Tree(NamedTuple):
    """A model's shape. Its masses and the like are `constants`, as episodes may differ in them."""

    joints: Array
    capsules: Array
    pairs: Array
    sites: Array
    pushed: Array  # links, each of which takes two more controls: a force along x and along y
    level: bool  # the plane is the ground's, so it holds y; else it holds z
    fluid: bool
    timestep: float
    runge_kutta: bool


def links_of(model: MjModel) -> Array:
    """Each body's link. The world's is negative."""
    return model.body_jntadr + model.body_jntnum - 1


def plane_of(level: bool) -> Array:
    """What turns a place in space into a point."""
    return np.array([1, 1j, 0] if level else [1, 0, 1j])


def planar_tree(model: MjModel, pushed: Sequence[int] = ()) -> Tree:
    """Translate a planar robot, with these bodies pushed. It does not check that it is one."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    hinges = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE
    plane = plane_of(level := bool(data.xaxis[hinges][0, 2]))
    normal = np.cross(plane.real, plane.imag)
    anchors = data.xanchor @ plane
    links = links_of(model)

    joints = np.zeros(model.nv, JOINT).view(np.recarray)
    joints.parent = model.dof_parentid
    joints.offset = anchors - np.append(anchors, 0)[model.dof_parentid]
    joints.slide, joints.turn = ~hinges * (data.xaxis @ plane), hinges * (data.xaxis @ normal)
    joints.reference, joints.rest = model.qpos0, model.qpos_spring
    joints.low, joints.high = _range(model.jnt_limited, model.jnt_range)
    for j, joint in enumerate(joints):
        joint.limit = _soft(model, model.jnt_margin[j], model.jnt_solref[j], model.jnt_solimp[j])

    driven = model.actuator_trnid[:, 0]
    joints.motor[driven] = np.arange(model.nu)
    controls = _range(model.actuator_ctrllimited, model.actuator_ctrlrange)
    joints.weakest[driven], joints.strongest[driven] = controls

    for body in range(1, model.nbody):
        joint, axes = joints[links[body]], data.ximat[body].reshape(3, 3).T
        joint.axes = np.argsort(np.abs(axes @ normal))
        joint.centre = data.xipos[body] @ plane - anchors[links[body]]
        joint.heading = axes[joint.axes[0]] @ plane

    capsules = np.zeros(model.ngeom, CAPSULE).view(np.recarray)
    capsules.link = links[model.geom_bodyid]
    capsules.centre = data.geom_xpos @ plane - anchors[capsules.link]
    capsules.half = model.geom_size[:, 1] * (data.geom_xmat[:, 2::3] @ plane)
    capsules.radius, capsules.reach = model.geom_size[:, 0], model.geom_rbound

    sites = np.zeros(model.nsite, SITE).view(np.recarray)
    sites.link = links[model.site_bodyid]
    sites.place = data.site_xpos @ plane - anchors[sites.link]

    pairs = [_pair(model, *geoms) for geoms in combinations(range(model.ngeom), 2)]
    return Tree(
        np.asarray(joints).view(JOINT),
        np.asarray(capsules).view(CAPSULE),
        np.array([pair for pair in pairs if pair], PAIR),
        np.asarray(sites).view(SITE),
        links[list(pushed)].astype(np.int64),
        level,
        bool(model.opt.viscosity or model.opt.density),
        float(model.opt.timestep),
        bool(model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4),
    )


def _range(limited: Array, ranges: Array) -> Array:
    return np.where(limited[:, None], ranges, (-np.inf, np.inf)).T


def _soft(model: MjModel, margin: float, solref: Array, solimp: Array) -> tuple:
    least, most = np.clip(solimp[:2], mujoco.mjMINIMP, mujoco.mjMAXIMP)
    time, ratio = max(solref[0], 2 * model.opt.timestep), solref[1]
    stiffness, damping = (most * time * ratio) ** -2, 2 / (most * time)
    return margin, stiffness, damping, least, most, solimp[2]


def _pair(model: MjModel, first: int, second: int) -> tuple | None:
    """The contact of two geoms, or None if they pass through each other."""
    geoms = [first, second]
    one, other = model.geom_bodyid[geoms]
    adjacent = one == other or (one and model.body_parentid[other] == one)
    if adjacent or not (model.geom_contype[geoms] & model.geom_conaffinity[geoms[::-1]]).any():
        return None
    shape = model.geom_solref[geoms].mean(axis=0), model.geom_solimp[geoms].mean(axis=0)
    soft = _soft(model, model.geom_margin[geoms].sum(), *shape)
    return first, second, soft
