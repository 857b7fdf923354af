"""Whether the kernel reproduces a model: one of Gymnasium's robots, with any numbers in it."""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
from mujoco import MjModel
from numpy.typing import ArrayLike

from rsrl.backends.planar.constants import VARIABLE
from rsrl.backends.planar.model import FLOOR, planar_tree, plane_of
from rsrl.backends.planar.physics import PlanarPhysics

ASSETS = Path(gym.__file__).parent / "envs/mujoco/assets"
ROUNDING = 1e-12
TESTED = ("4.2",)  # the MuJoCo that the tests hold the kernel to; 3.3 has other contact margins
# Fields that may differ from the stock model's, by how their names begin or end. The kernel reads
# the first, under the conditions of `_limits`; the second are derived, or play no part in physics.
_READ = (
    *VARIABLE,
    *("timestep", "integrator", "iterations", "ls_iterations", "tolerance", "qpos"),
    *("body_pos", "body_quat", "body_ipos", "body_iquat", "actuator_ctrlrange"),
    *("jnt_pos", "jnt_range", "jnt_limited", "jnt_margin", "jnt_solref", "jnt_solimp"),
    *("geom_size", "geom_pos", "geom_quat", "geom_margin", "geom_solref", "geom_solimp"),
)
_IDLE = (
    *("cam_", "light_", "tex_", "mat_", "name", "path", "text_", "key_", "numeric_", "site_"),
    *("bvh_", "sensor_", "dof_sol"),
)
_IDLE_ENDS = (
    *("sameframe", "rgba", "matid", "_group", "_user", "subtreemass", "rbound", "aabb"),
    *("invweight0", "M0", "acc0", "length0", "dof_length", "body_margin"),
)
_verdicts: dict[bytes, bool] = {}  # of `_follows`, by a model's digest


def obstacle(model: MjModel, robot: str) -> str | None:
    """Why the kernel cannot stand in for MuJoCo on a model of this robot; None if it can."""
    if ".".join(mujoco.__version__.split(".")[:2]) not in TESTED:
        return (
            f"the compiled physics is tested against MuJoCo {' and '.join(TESTED)}, and this is "
            f"{mujoco.__version__}"
        )
    if (stock := _stock(robot)) is None:
        return "Gymnasium's own model does not load, so there is none to compare with"
    for name in _differences(model, stock):
        return f"the model's {name} is not Gymnasium's"
    for what, holds in _limits(model, stock):
        if not np.all(holds):
            return f"the compiled physics needs {what}"
    saved = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    if (key := hashlib.sha256(saved.data).digest()) not in _verdicts:
        _verdicts[key] = _follows(model.__copy__())
    return None if _verdicts[key] else "the compiled physics errs on this model"


@cache
def _stock(robot: str) -> MjModel | None:
    try:
        return MjModel.from_xml_path(str(ASSETS / f"{robot}.xml"))
    except ValueError:
        return None


def _differences(model: MjModel, stock: MjModel) -> Iterator[str]:
    yield from (x for x in ("nbody", "njnt", "ngeom") if getattr(model, x) != getattr(stock, x))
    for own, other in ((model, stock), (model.opt, stock.opt)):
        for name in dir(other):
            if name.startswith(("_", *_READ, *_IDLE)) or name.endswith(_IDLE_ENDS):
                continue
            value = getattr(other, name)
            compared = isinstance(value, np.ndarray) or other is not stock  # sizes show in arrays
            if compared and not np.array_equal(getattr(own, name), value):
                yield name


def _limits(model: MjModel, stock: MjModel) -> Iterator[tuple[str, ArrayLike]]:
    """What the kernel takes for granted, and whether it holds."""
    options, kinds = model.opt, mujoco.mjtIntegrator
    yield "Euler or RK4", options.integrator in (int(kinds.mjINT_EULER), int(kinds.mjINT_RK4))
    yield (
        "MuJoCo's solver to run to its usual precision",
        [
            options.tolerance <= stock.opt.tolerance,
            options.iterations >= stock.opt.iterations,
            options.ls_iterations >= stock.opt.ls_iterations,
        ],
    )
    yield "positive masses", model.body_mass[1:] > 0
    yield "no negative density or viscosity", [options.density >= 0, options.viscosity >= 0]
    solref = np.vstack([model.jnt_solref, model.geom_solref])
    solimp = np.vstack([model.jnt_solimp, model.geom_solimp])
    yield "a positive solref", solref > 0
    yield (
        "a solimp with a width, and the usual curve",
        [solimp[:, 2] > ROUNDING, *(solimp[:, 3:] == (0.5, 2)).T],
    )

    data, tree = mujoco.MjData(model), planar_tree(model)
    mujoco.mj_kinematics(model, data)
    plane, joints = plane_of(tree.level), tree.joints
    normal, geoms = (
        np.cross(plane.real, plane.imag),
        np.unique(tree.pairs[["first", "second"]].tolist()),
    )
    capsules = geoms[geoms != FLOOR].astype(int)
    yield "limits wider than their margins", joints["high"] - joints["low"] > 2 * model.jnt_margin
    yield (
        "each geom_rbound to hold its geom",
        (model.geom_rbound[capsules] >= model.geom_size[capsules, :2].sum(axis=1) - ROUNDING),
    )
    yield (
        "each body_margin to hold its geoms' margins",
        model.body_margin[model.geom_bodyid] >= model.geom_margin,
    )
    aligned = np.abs(normal @ data.ximat.reshape(-1, 3, 3)).max(axis=1)
    yield (
        "a robot that lies in one plane",
        np.abs(
            [
                *(np.abs(joints["turn"]) + np.abs(joints["slide"]) - 1),
                *(joints["turn"] * np.abs(joints["slide"])),
                *(aligned - 1),
                *(data.geom_xmat[capsules, 2::3] @ normal),
                *np.diff(data.geom_xpos[capsules] @ normal) * (tree.pairs["first"] != FLOOR).any(),
            ]
        )
        < ROUNDING,
    )
    if FLOOR in geoms:
        yield (
            "a level floor at height 0",
            [data.geom_xpos[FLOOR, 2] == 0, data.geom_xmat[FLOOR, 8] == 1],
        )


def _follows(model: MjModel) -> bool:
    """Whether the kernel follows MuJoCo through a tumble of a model."""
    rng = np.random.default_rng(0)
    model.opt.tolerance = 0  # so that MuJoCo's solver is exact too
    data, before, after = mujoco.MjData(model), [], []
    for step in range(400):
        if step % 20 == 0:
            data.ctrl = rng.uniform(*model.actuator_ctrlrange.T)
        before.append((data.qpos.copy(), data.qvel.copy(), data.ctrl.copy()))
        mujoco.mj_step(model, data, 2)
        after.append(data.qvel.copy())
    qpos, qvel, controls = map(np.array, zip(*before, strict=True))
    physics = PlanarPhysics(model, 1)
    fields = physics.start(qpos, qvel)
    physics.step(np.arange(len(qpos)), controls, 2)
    return np.allclose(fields["qvel"], after, 1e-6, 1e-6)
