"""The free motion of a planar tree: its mass matrix, and the forces on its joints."""

from typing import NamedTuple

from numba import types

from rsrl.backends.planar.constants import (
    ARMATURE,
    DAMPING,
    DRAG_ACROSS,
    DRAG_ALONG,
    DRAG_TURN,
    GEAR,
    INERTIA,
    MASS,
    STIFFNESS,
    VISCOUS,
    VISCOUS_TURN,
)
from rsrl.backends.planar.geometry import (
    POINT,
    Point,
    Vector,
    clip,
    cross,
    dot,
    left,
    rotation,
    scale,
)
from rsrl.backends.planar.lanes import LANES, Lanes
from rsrl.backends.planar.model import Tree
from rsrl.core.checks import Array
from rsrl.envs.jit import inline


class Pose(NamedTuple):
    """A link at its joint. The acceleration is that with no joint accelerating, less gravity."""

    anchor: Vector
    rotation: Vector
    velocity: Vector
    acceleration: Vector
    angle: Lanes
    spin: Lanes


class Load(NamedTuple):
    """The inertia of some links about a joint, and the force that their motion asks of it."""

    moment: Vector
    force: Vector
    mass: Lanes
    inertia: Lanes
    torque: Lanes


POSE = types.NamedTuple([POINT] * 4 + [LANES] * 2, Pose)
LOAD = types.NamedTuple([POINT, POINT, LANES, LANES, LANES], Load)


@inline
def move(tree: Tree, own: Array, q: Array, v: Array, poses: Array, loads: Array) -> None:
    """Fill each link's pose and own load, from the root outward. The last pose is the world's."""
    for j in range(len(q)):
        joint = tree.joints[j]
        base, travel = poses[joint.parent], q[j] - joint.reference
        arm = base.rotation * joint.offset
        angle, spin = base.angle + joint.turn * travel, base.spin + joint.turn * v[j]
        poses[j] = pose = Pose(
            base.anchor + arm + scale(travel, joint.slide),
            rotation(angle) if joint.turn else base.rotation,
            base.velocity + left(base.spin, arm) + scale(v[j], joint.slide),
            base.acceleration - scale(base.spin * base.spin, arm),
            angle,
            spin,
        )
        centre, torque = pose.rotation * joint.centre, 0 * spin
        force = scale(own[j, MASS], pose.acceleration - scale(spin * spin, centre))
        if tree.fluid:
            heading, flow = pose.rotation * joint.heading, pose.velocity + left(spin, centre)
            along, across = dot(heading, flow), cross(heading, flow)
            force = force + heading * Point(
                (own[j, VISCOUS] + own[j, DRAG_ALONG] * abs(along)) * along,
                (own[j, VISCOUS] + own[j, DRAG_ACROSS] * abs(across)) * across,
            )
            torque = (own[j, VISCOUS_TURN] + own[j, DRAG_TURN] * abs(spin)) * spin
        inertia = own[j, INERTIA] + own[j, MASS] * dot(centre, centre)
        moment = scale(own[j, MASS], centre)
        loads[j] = Load(moment, force, own[j, MASS], inertia, torque + cross(centre, force))


@inline
def shove(tree: Tree, controls: Array, poses: Array, loads: Array) -> None:
    """Apply the last controls, two for each pushed link, as forces at its centre of mass."""
    for k, j in enumerate(tree.pushed):
        first, load = len(controls) - 2 * (len(tree.pushed) - k), loads[j]
        force: Vector = Point(controls[first], controls[first + 1] * (1.0 * tree.level))
        torque = cross(poses[j].rotation * tree.joints[j].centre, force)
        loads[j] = Load(
            load.moment, load.force - force, load.mass, load.inertia, load.torque - torque
        )


@inline
def gather(
    tree: Tree,
    own: Array,
    q: Array,
    v: Array,
    controls: Array,
    poses: Array,
    loads: Array,
    free: Array,
) -> None:
    """Sum loads towards the root. ``free`` gets the mass matrix's lower half, over the forces."""
    for j in range(len(q) - 1, -1, -1):
        joint, load, anchor = tree.joints[j], loads[j], poses[j].anchor
        motor = own[j, GEAR] * clip(controls[joint.motor], joint.weakest, joint.strongest)
        passive = own[j, STIFFNESS] * (joint.rest - q[j]) - own[j, DAMPING] * v[j]
        free[len(q), j] = motor + passive - dot(load.force, joint.slide) - joint.turn * load.torque

        force = left(joint.turn, load.moment) + scale(load.mass, joint.slide)  # to accelerate it
        torque, i = joint.turn * load.inertia + cross(load.moment, joint.slide), j
        while i >= 0:
            lever = torque + cross(anchor - poses[i].anchor, force)
            free[j, i] = dot(force, tree.joints[i].slide) + tree.joints[i].turn * lever
            i = tree.joints[i].parent
        free[j, j] += own[j, ARMATURE]

        if joint.parent >= 0:
            base, arm = loads[joint.parent], anchor - poses[joint.parent].anchor
            loads[joint.parent] = Load(
                base.moment + load.moment + scale(load.mass, arm),
                base.force + load.force,
                base.mass + load.mass,
                base.inertia + load.inertia + 2 * dot(arm, load.moment) + load.mass * dot(arm, arm),
                base.torque + load.torque + cross(arm, load.force),
            )
