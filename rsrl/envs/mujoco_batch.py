"""The MuJoCo back end: all episodes step in one call, on a pool of threads."""

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError
from scipy.special import erf

from rsrl.envs.batch import BatchEnv, Step
from rsrl.envs.robots import Robot, State
from rsrl.risk.checks import Array

BROKEN = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{x}")) for x in ("QPOS", "QVEL", "QACC")]


class MujocoBatch(BatchEnv):
    """A robot's episodes, whose initial state is the scenario. It has Gymnasium's law."""

    capacity = 512

    def __init__(self, robot: Robot, threads: int) -> None:
        self._robot, self._threads = robot, threads
        model = robot.env.model
        self.scenario = {"initial_position": model.nq, "initial_velocity": model.nv}
        self.survival_bonus = robot.survival_bonus
        self._size = 0

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        robot, env, n = self._robot, self._robot.env, len(seeds)
        if n > self._size:
            self._size = n
            self._batch = Batch(env.model, n, self._threads)
            self._ctrl = self._batch.bind("ctrl")
            self._fields = {key: self._batch.bind(key) for key in ("qpos", "qvel", *robot.fields)}
        ids = np.arange(n)
        position, velocity = np.hsplit(scenarios, [env.model.nq])
        velocity = velocity if robot.normal_velocity else _uniform(velocity)
        self._batch.reset(ids)
        self._fields["qpos"][:n] = env.init_qpos + robot.reset_scale * _uniform(position)
        self._fields["qvel"][:n] = env.init_qvel + robot.reset_scale * velocity
        self._batch.forward(ids)
        self._danger = np.full(n, -np.inf)
        return robot.observe(self._state(ids))

    def step(self, ids: Array, actions: Array) -> Step:
        previous_x = self._fields["qpos"][ids, 0]
        self._ctrl[ids] = actions
        diverged = np.zeros(len(ids), bool)
        try:
            self._batch.step(ids, self._robot.env.frame_skip)
        except SimulationError as error:
            diverged = np.isin(ids, error.ids)
        # MuJoCo silently restarts a simulation that blows up; only its counters tell.
        diverged |= self._batch.warning[:, BROKEN, 1][ids].any(axis=1)
        state = self._state(ids)
        rewards, fallen, danger = self._robot.judge(state, actions, previous_x)
        if danger is not None:
            self._danger[ids] = np.maximum(self._danger[ids], danger)
        never = np.zeros(len(ids), bool)
        return Step(self._robot.observe(state), rewards, fallen, never, fallen, diverged)

    def danger(self) -> Array | None:
        return None if np.isneginf(self._danger).all() else self._danger

    def _state(self, ids: Array) -> State:
        return {key: field[ids] for key, field in self._fields.items()}


def _uniform(z: Array) -> Array:
    """Standard normals as uniforms on (-1, 1)."""
    return erf(z / np.sqrt(2))
