"""The kernel as a stand-in for ``mujoco.batch``."""

from collections.abc import Mapping, Sequence

import mujoco
import numpy as np

from rsrl.backends.mujoco_physics import FIELDS
from rsrl.backends.planar.constants import constants
from rsrl.backends.planar.kernel import advance
from rsrl.backends.planar.model import planar_tree
from rsrl.core.checks import Array
from rsrl.core.threads import Threads

WORK_PER_THREAD = 12_000  # joints times force evaluations; with less, waking a thread costs more


class PlanarPhysics:
    """The states of many robots, a row each, with the methods of ``MujocoPhysics``.

    Each ``pushed`` body adds two controls: a force along x and along y.

    Attributes:
        parts: the first arguments of ``advance``, since ``start`` or ``take``.
    """

    parts: tuple[tuple, Array, tuple[Array, ...]]

    def __init__(self, model: mujoco.MjModel, threads: int, pushed: Sequence[int] = ()) -> None:
        self._model, self.threads = model.__copy__(), Threads(threads)
        self._tree, self._inputs = planar_tree(model, pushed), model.nu + 2 * len(pushed)
        self._tables = constants(model, self._tree, {})
        self._shapes = (model.nq,), (model.nv,), (model.nsite, 3), (model.nv,)

    def vary(self, values: Mapping[str, Array]) -> None:
        """Give the episodes of the next ``start`` their own values of these fields of the model."""
        self._tables = constants(self._model, self._tree, values)

    def start(self, qpos: Array, qvel: Array) -> dict[str, Array]:
        fields = tuple(np.zeros((len(qpos), *shape)) for shape in self._shapes)
        fields[0][:], fields[1][:] = qpos, qvel
        self.parts = tuple(self._tree), self._tables, fields
        self.step(np.arange(len(qpos)), np.zeros((len(qpos), self._inputs)), 0)
        return dict(zip(FIELDS, fields, strict=True))

    def step(self, ids: Array, controls: Array, steps: int) -> Array:
        tree, controls = self._tree, np.ascontiguousarray(controls, float)
        each = len(tree.joints) * steps * (4 if tree.runge_kutta else 1) or 1
        broken = np.empty(len(ids), bool)

        def work(rows: slice) -> None:
            advance(*self.parts, ids[rows], controls[rows], steps, broken[rows])

        self.threads.share(work, len(ids), WORK_PER_THREAD // each + 1)
        return broken

    def take(self, rows: Array) -> dict[str, Array]:
        tree, tables, fields = self.parts
        fields = tuple(field.take(rows, axis=0) for field in fields)
        self.parts = tree, tables.take(rows, axis=0) if len(tables) > 1 else tables, fields
        return dict(zip(FIELDS, fields, strict=True))

    def close(self) -> None:
        self.threads.close()
