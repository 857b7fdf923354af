"""MuJoCo itself as the physics of a batch."""

import mujoco
import numpy as np

from rsrl.core.checks import Array

FIELDS = ("qpos", "qvel", "site_xpos", "qfrc_constraint")  # what a robot's task reads
BROKEN = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{x}")) for x in ("QPOS", "QVEL", "QACC")]
State = dict[str, Array]  # the ``FIELDS``, a row per episode


class MujocoPhysics:
    """Simulations of one model, a row each, on a pool of threads."""

    def __init__(self, model: mujoco.MjModel, threads: int) -> None:
        self._model, self._threads, self._size = model, threads, 0

    def start(self, qpos: Array, qvel: Array) -> State:
        """Begin anew, and return the fields, which are live: steps write and read them."""
        from mujoco.batch import Batch  # only newer versions of MuJoCo have it

        n = len(qpos)
        if n > self._size:
            self._size = max(n, 2 * self._size)
            self._batch = Batch(self._model, self._size, self._threads)
            self._ctrl, self._guess = map(self._batch.bind, ("ctrl", "qacc_warmstart"))
            self._fields = {key: self._batch.bind(key) for key in FIELDS}
        self._batch.reset(np.arange(n))
        self._fields["qpos"][:n], self._fields["qvel"][:n] = qpos, qvel
        self._batch.forward(np.arange(n))
        return self._fields

    def step(self, ids: Array, controls: Array, steps: int) -> Array:
        """Step these rows, and return which of them broke down."""
        from mujoco.batch import SimulationError

        self._ctrl[ids] = controls
        diverged = np.zeros(len(ids), bool)
        try:
            self._batch.step(ids, steps)
        except SimulationError as error:
            diverged = np.isin(ids, error.ids)
        # MuJoCo silently restarts a simulation that blows up; only its counters tell.
        return diverged | self._batch.warning[:, BROKEN, 1][ids].any(axis=1)

    def take(self, rows: Array) -> State:
        """Go on with these rows only, to the last bit as they would have."""
        guess = self._guess[rows]
        self.start(self._fields["qpos"][rows], self._fields["qvel"][rows])
        self._guess[: len(rows)] = guess
        return self._fields

    def close(self) -> None:
        pass
