"""The numbers of a planar model in which episodes may differ, as a table for each.

A table has a row for each joint, then one for each pair of geoms, and last one for gravity.
"""

import copy
from collections.abc import Mapping

import mujoco
import numpy as np
from mujoco import MjModel

from rsrl.backends.planar.model import Tree, links_of, plane_of
from rsrl.core.checks import Array

COLUMNS = 13
INVERSE_MASS, MASS, INERTIA, ARMATURE, GEAR, STIFFNESS, DAMPING, STEP_DAMPING = range(8)
VISCOUS, VISCOUS_TURN, DRAG_ALONG, DRAG_ACROSS, DRAG_TURN = range(8, COLUMNS)
FRICTION = 1  # a pair has this, and an inverse mass

_INERTIAL = {"body_mass", "body_inertia", "dof_armature"}  # inverse masses follow from these
_DERIVED = ("dof_invweight0", "body_invweight0")
VARIABLE = _INERTIAL | {"actuator_gear", "jnt_stiffness", "dof_damping", "geom_friction"}
VARIABLE |= {"gravity", "viscosity", "density"}


def constants(model: MjModel, tree: Tree, varied: Mapping[str, Array]) -> Array:
    """The tables of episodes with these values of ``VARIABLE`` fields; with none, one table."""
    varied = {**varied, **_inverse_masses(model, varied)}

    def field(name: str) -> Array:
        nominal = getattr(model if hasattr(model, name) else model.opt, name)
        return varied.get(name, np.asarray(nominal)[None])

    n, links = model.nv, links_of(model)[1:]
    table = np.zeros((max(map(len, varied.values()), default=1), n + len(tree.pairs) + 1, COLUMNS))
    joints, pairs = table[:, :n], table[:, n:-1]
    joints[..., INVERSE_MASS] = field("dof_invweight0")
    joints[..., ARMATURE], joints[..., STIFFNESS] = field("dof_armature"), field("jnt_stiffness")
    joints[..., DAMPING] = field("dof_damping")
    joints[..., STEP_DAMPING] = tree.timestep * field("dof_damping")
    joints[:, model.actuator_trnid[:, 0], GEAR] = field("actuator_gear")[..., 0]

    masses, axes = field("body_mass")[:, 1:], tree.joints["axes"][None, links]
    inertias = np.take_along_axis(field("body_inertia")[:, 1:], axes, axis=2)
    joints[:, links, MASS], joints[:, links, INERTIA] = masses, inertias[..., 2]
    if tree.fluid:
        fluid = field("viscosity")[:, None], field("density")[:, None]
        for column, values in _drag(masses, inertias, *fluid).items():
            joints[:, links, column] = values

    geoms = np.column_stack([tree.pairs["first"], tree.pairs["second"]])
    rough = model.geom_condim[geoms].max(axis=1) > 1
    friction = np.maximum(field("geom_friction")[:, geoms, 0].max(axis=2), mujoco.mjMINMU)
    inverse_mass = field("body_invweight0")[:, model.geom_bodyid[geoms], 0].sum(axis=2)
    edge = 2 * friction**2 * (1 + friction**2)  # the factor for each edge of a friction pyramid
    pairs[..., INVERSE_MASS] = inverse_mass * np.where(rough, edge, 1)
    pairs[..., FRICTION] = friction

    gravity = field("gravity") @ plane_of(tree.level)
    table[:, -1, 0], table[:, -1, 1] = gravity.real, gravity.imag
    return table


def _inverse_masses(model: MjModel, varied: Mapping[str, Array]) -> dict[str, Array]:
    """What MuJoCo derives for each episode, as ``ParameterNoise`` has it do."""
    if not varied:
        return {}
    model, names = copy.copy(model), _INERTIAL & varied.keys()
    data, rows = mujoco.MjData(model), []
    for i in range(max((len(varied[name]) for name in names), default=1)):
        for name in names:
            getattr(model, name)[:] = varied[name][i]
        mujoco.mj_setConst(model, data)
        rows.append([getattr(model, name).copy() for name in _DERIVED])
    return dict(zip(_DERIVED, map(np.array, zip(*rows, strict=True)), strict=True))


def _drag(masses: Array, inertias: Array, viscosity: Array, density: Array) -> dict[int, Array]:
    """MuJoCo's drag: that of the box with the body's inertia."""
    squares = np.maximum(inertias.sum(axis=2, keepdims=True) - 2 * inertias, mujoco.mjMINVAL)
    along, across, out = box = np.sqrt(np.moveaxis(squares, 2, 0) * 6 / masses)
    return {
        VISCOUS: 3 * np.pi * box.mean(axis=0) * viscosity,
        VISCOUS_TURN: np.pi * box.mean(axis=0) ** 3 * viscosity,
        DRAG_ALONG: density * across * out / 2,
        DRAG_ACROSS: density * along * out / 2,
        DRAG_TURN: density * out * (along**4 + across**4) / 64,
    }
