"""A MuJoCo model as a planar tree. Points and directions in the plane are complex numbers.

Each joint carries one link; a body belongs to its last joint. Places are measured from the link's
joint, in the pose where every joint stands at its reference.
"""

from itertools import combinations
from typing import NamedTuple

import mujoco
import numpy as np
from mujoco import MjModel
from numpy.typing import DTypeLike

from rsrl.core.checks import Array
from rsrl.envs.jit import Record

FLOOR = -1  # in place of a capsule's index


def _record(ints: str = "", points: str = "", floats: str = "", **others: DTypeLike) -> np.dtype:
    kinds = (ints, np.int64), (points, np.complex128), (floats, np.float64)
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype([*fields, *others.items()], align=True)


# A soft constraint begins within its margin, and its impedance rises over its width.
SOFT = _record(floats="margin stiffness damping least most width inverse_mass")
JOINT = _record(
    "parent motor",
    "offset slide centre heading",  # a slide's direction; the centre of mass; its first axis
    "turn reference rest stiffness damping armature low high gear weakest strongest mass inertia "
    "viscous viscous_turn drag_along drag_across drag_turn",
    limit=SOFT,
)
CAPSULE = _record("link", "centre half", "radius reach")
PAIR = _record("first second", floats="friction", soft=SOFT)
SITE = _record("link", "place")


class Tree(NamedTuple):
    """What the kernel needs of a model."""

    joints: Array
    capsules: Array
    pairs: Array
    sites: Array
    gravity: complex
    timestep: float
    runge_kutta: bool


def planar_tree(model: MjModel) -> Tree:
    """Translate one of Gymnasium's planar robots. It does not check that the model is one."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    hinges = model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE
    plane = np.array([1, 1j, 0] if data.xaxis[hinges][0, 2] else [1, 0, 1j])
    normal = np.cross(plane.real, plane.imag)
    anchors = data.xanchor @ plane
    links = model.body_jntadr + model.body_jntnum - 1

    joints = np.zeros(model.nv, JOINT).view(np.recarray)
    joints.parent = model.dof_parentid
    joints.offset = anchors - np.append(anchors, 0)[model.dof_parentid]
    joints.slide, joints.turn = ~hinges * (data.xaxis @ plane), hinges * (data.xaxis @ normal)
    joints.reference, joints.rest = model.qpos0, model.qpos_spring
    joints.stiffness, joints.damping = model.jnt_stiffness, model.dof_damping
    joints.armature = model.dof_armature
    joints.low, joints.high = _range(model.jnt_limited, model.jnt_range)
    for j, joint in enumerate(joints):
        shape = model.jnt_solref[j], model.jnt_solimp[j]
        joint.limit = _soft(model, model.jnt_margin[j], *shape, model.dof_invweight0[j])

    driven = model.actuator_trnid[:, 0]
    joints.motor[driven], joints.gear[driven] = np.arange(model.nu), model.actuator_gear[:, 0]
    controls = _range(model.actuator_ctrllimited, model.actuator_ctrlrange)
    joints.weakest[driven], joints.strongest[driven] = controls

    for body in range(1, model.nbody):
        joint, axes = joints[links[body]], data.ximat[body].reshape(3, 3).T
        order = np.argsort(np.abs(axes @ normal))  # two principal axes in the plane, then the third
        joint.mass, inertias = model.body_mass[body], model.body_inertia[body][order]
        joint.centre = data.xipos[body] @ plane - anchors[links[body]]
        joint.heading, joint.inertia = axes[order[0]] @ plane, inertias[2]
        _add_fluid(joint, inertias, model.opt)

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
        complex(model.opt.gravity @ plane),
        float(model.opt.timestep),
        bool(model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4),
    )


def _range(limited: Array, ranges: Array) -> Array:
    return np.where(limited[:, None], ranges, (-np.inf, np.inf)).T


def _soft(
    model: MjModel, margin: float, solref: Array, solimp: Array, inverse_mass: float
) -> tuple:
    least, most = np.clip(solimp[:2], mujoco.mjMINIMP, mujoco.mjMAXIMP)
    time, ratio = max(solref[0], 2 * model.opt.timestep), solref[1]
    stiffness, damping = (most * time * ratio) ** -2, 2 / (most * time)
    return margin, stiffness, damping, least, most, solimp[2], inverse_mass


def _pair(model: MjModel, first: int, second: int) -> tuple | None:
    """The contact of two geoms, or None if they pass through each other."""
    geoms = [first, second]
    one, other = bodies = model.geom_bodyid[geoms]
    adjacent = one == other or (one and model.body_parentid[other] == one)
    if adjacent or not (model.geom_contype[geoms] & model.geom_conaffinity[geoms[::-1]]).any():
        return None
    friction = model.geom_friction[geoms, 0].max() * (model.geom_condim[geoms].max() > 1)
    inverse_mass = model.body_invweight0[bodies, 0].sum()
    if friction:  # each edge of the friction pyramid
        inverse_mass *= 2 * friction**2 * (1 + friction**2)
    shape = model.geom_solref[geoms].mean(axis=0), model.geom_solimp[geoms].mean(axis=0)
    soft = _soft(model, model.geom_margin[geoms].sum(), *shape, inverse_mass)
    return first if one else FLOOR, second, friction, soft


def _add_fluid(joint: Record, inertias: Array, options: mujoco.MjOption) -> None:
    """MuJoCo's drag: that of the box with the body's inertia."""
    along, across, out = box = np.sqrt((inertias.sum() - 2 * inertias) * 6 / joint.mass)
    joint.viscous = 3 * np.pi * box.mean() * options.viscosity
    joint.viscous_turn = np.pi * box.mean() ** 3 * options.viscosity
    joint.drag_along = options.density * across * out / 2
    joint.drag_across = options.density * along * out / 2
    joint.drag_turn = options.density * out * (along**4 + across**4) / 64
