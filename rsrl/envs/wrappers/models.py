"""What the wrappers must know of a MuJoCo model, to push it and to vary it."""

import threading
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array

Model = Any  # MuJoCo's, which is imported only where it is used
Data = Any
# A body is as good as fixed if a force moves it so much less than it would the whole, free robot.
LEAST_MOBILITY = 1e-3
_SHAPES = ("geom_size", "geom_pos", "geom_quat", "body_pos", "body_quat")
_callback = threading.RLock()  # MuJoCo has one for the whole process


def mujoco_model(core: gym.Env) -> Model | None:
    model = getattr(core, "model", None)
    return model if type(model).__name__ == "MjModel" else None


def usual_body(model: Model) -> int:
    """The first body; or if that cannot move, the one that can and that carries the most mass."""
    movable = _mobility(model) * model.body_mass[model.body_weldid > 0].sum() > LEAST_MOBILITY
    if movable[1] or not movable.any():
        return 1
    return int(np.argmax(np.where(movable, model.body_subtreemass, -1)))


def _mobility(model: Model) -> Array:
    """Each body's acceleration along the ground under a unit force, which damping holds back."""
    import mujoco

    data, jacobian = mujoco.MjData(model), np.zeros((3, model.nv))
    mujoco.mj_fwdPosition(model, data)
    inertia = np.zeros((model.nv, model.nv))
    for column, unit in zip(inertia, np.eye(model.nv), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    inverse = np.linalg.inv(inertia + np.diag(model.opt.timestep * model.dof_damping))
    mobility = np.zeros(model.nbody)
    for body in range(1, model.nbody):
        mujoco.mj_jacBodyCom(model, data, jacobian, None, body)
        mobility[body] = np.trace(jacobian[:2] @ inverse @ jacobian[:2].T)
    return mobility


@contextmanager
def pushing(data: Data, body: int, force: Array) -> Iterator[None]:
    """Add a force along the ground at a body's centre of mass, to every step of this simulation.

    It goes in by MuJoCo's callback for passive forces. In ``xfrc_applied``, the environment could
    write over it, and would read it back among the contact forces.
    """
    import mujoco

    whole, torque = np.append(force, 0.0), np.zeros(3)

    def add(model: Model, stepped: Data) -> None:
        if earlier:
            earlier(model, stepped)
        if stepped is data:
            mujoco.mj_applyFT(model, data, whole, torque, data.xipos[body], body, data.qfrc_passive)

    with _callback:
        earlier = mujoco.get_mjcb_passive()
        mujoco.set_mjcb_passive(add)
        try:
            yield
        finally:
            mujoco.set_mjcb_passive(earlier)


def shared_draws(name: str, z: Array) -> Array:
    """The normals of a field, with a first axis for the episodes, where entries must vary as one.

    A contact takes the larger of two geoms' frictions, so independent factors would seldom make it
    slippery. Independent factors on a body's three moments would give it an impossible shape.
    """
    if name == "geom_friction":
        return np.broadcast_to(z[:, :1], z.shape)
    if name == "body_inertia":
        return np.broadcast_to(z[..., :1], z.shape)
    return z


def physical(name: str, values: Array) -> Array:
    """The nearest values of a field that MuJoCo's compiler would have accepted."""
    if name == "body_inertia":  # no moment exceeds the sum of the other two
        return np.minimum(values, values.sum(axis=-1, keepdims=True) - values)
    if name.endswith(("quat", "_axis")):
        return values / np.linalg.norm(values, axis=-1, keepdims=True)
    if name.endswith("range") and values.shape[-1] == 2:
        return np.sort(values)
    return values


def wider_bounds(model: Model, varied: Container[str]) -> dict[str, Array]:
    """New values of the fields that keep the search for contacts from missing a changed shape.

    Only compiling a model renews its bounding volumes.
    """
    import mujoco

    changes = {}
    if any(name in varied for name in _SHAPES):
        flag = int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
        changes["disableflags"] = np.array(model.opt.disableflags | flag)
    if "geom_size" in varied:
        kinds, solids = model.geom_type, mujoco.mjtGeom
        solid = (kinds >= int(solids.mjGEOM_SPHERE)) & (kinds <= int(solids.mjGEOM_BOX))
        radii, boxes = model.geom_size.sum(axis=1), model.geom_aabb.copy()
        boxes[solid, 3:] = radii[solid, None]
        changes |= {"geom_rbound": np.where(solid, radii, model.geom_rbound), "geom_aabb": boxes}
    return changes


def friction_warning(model: Model, sigma: Array) -> str | None:
    """Why noise of this size on ``geom_friction`` cannot make the contacts slippery, if so."""
    meets = (model.geom_contype[:, None] & model.geom_conaffinity) > 0
    welds = model.body_weldid[model.geom_bodyid]
    first, second = np.nonzero((meets | meets.T) & (welds[:, None] != welds))
    if not len(first):
        return "no geoms of this model collide, so noise on geom_friction changes no contact"

    def sliding(z: float) -> Array:
        friction = model.geom_friction[:, 0] * np.exp(z * sigma[:, 0])
        lead = model.geom_priority[first] - model.geom_priority[second]
        own, other = friction[first], friction[second]
        return np.where(lead == 0, np.maximum(own, other), np.where(lead > 0, own, other))

    if ((sliding(1) > sliding(0)) & (sliding(-1) == sliding(0))).any():
        return (
            "a contact takes the larger friction of its two geoms, so this noise on geom_friction "
            "makes some contacts grippy and never slippery; give every geom the same sigma"
        )
    return None
