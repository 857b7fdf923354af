"""The kernel as a stand-in for ``mujoco.batch``, where it is shown to be one."""

from functools import cache
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np

from rsrl.core.checks import Array
from rsrl.core.threads import Threads
from rsrl.envs.backends.planar.kernel import FIELDS, advance
from rsrl.envs.backends.planar.model import planar_tree
from rsrl.envs.robots import RobotEnv

ASSETS = Path(gym.__file__).parent / "envs/mujoco/assets"
BROKEN = 1e10  # MuJoCo's limit on velocities
WORK_PER_THREAD = 12_000  # joints times force evaluations; with less, waking a thread costs more


class PlanarPhysics:
    """The states of many robots, a row each."""

    def __init__(self, model: mujoco.MjModel, threads: int) -> None:
        self._tree, self._threads, self._motors = planar_tree(model), Threads(threads), model.nu
        self._shapes = (model.nq,), (model.nv,), (model.nsite, 3), (model.nv,)

    def start(self, qpos: Array, qvel: Array) -> dict[str, Array]:
        self._fields = tuple(np.zeros((len(qpos), *shape)) for shape in self._shapes)
        self._fields[0][:], self._fields[1][:] = qpos, qvel
        self.step(np.arange(len(qpos)), np.zeros((len(qpos), self._motors)), 0)
        return dict(zip(FIELDS, self._fields, strict=True))

    def step(self, ids: Array, controls: Array, steps: int) -> Array:
        tree, controls = self._tree, np.ascontiguousarray(controls, float)
        each = len(tree.joints) * steps * (4 if tree.runge_kutta else 1) or 1

        def work(begin: int, end: int) -> None:
            advance(tuple(tree), self._fields, ids[begin:end], controls[begin:end], steps)

        self._threads.share(work, len(ids), WORK_PER_THREAD // each + 1)
        sound = np.abs(self._fields[1].take(ids, axis=0)) < BROKEN
        return np.zeros(len(ids), bool) if sound.all() else np.asarray(~sound.all(axis=1))

    def take(self, rows: Array) -> dict[str, Array]:
        self._fields = tuple(field.take(rows, axis=0) for field in self._fields)
        return dict(zip(FIELDS, self._fields, strict=True))

    def close(self) -> None:
        self._threads.close()


def reproduces(env: RobotEnv) -> bool:
    """Whether the model is Gymnasium's own, unchanged, and the kernel agrees with MuJoCo on it."""
    path = Path(env.fullpath)
    hooked = any(getattr(mujoco, name)() for name in _PHYSICS_HOOKS)
    stock = None if hooked or path.parent != ASSETS else _checked(path)
    return stock is not None and _physics(env.model) == stock


_PHYSICS_HOOKS = [f"get_mjcb_{name}" for name in ("control", "passive", "contactfilter")]


@cache
def _checked(path: Path) -> bytes | None:
    """The stock model's physics, if the kernel follows MuJoCo through a tumble of it."""
    model, rng = mujoco.MjModel.from_xml_path(str(path)), np.random.default_rng(0)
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
    # MuJoCo's own solver stops at a tolerance, which is what the two differ by.
    return _physics(model) if np.allclose(fields["qvel"], after, 1e-4, 1e-4) else None


def _physics(model: mujoco.MjModel) -> bytes:
    """The whole model, but for the size of its picture."""
    model = model.__copy__()
    model.vis.global_.offwidth = model.vis.global_.offheight = 0
    saved = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    return saved.tobytes()
