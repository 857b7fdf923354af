"""The MuJoCo back end: all episodes step in one call."""

from typing import Protocol

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError
from scipy.special import erf

from rsrl.core.checks import Array
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.robots import Robot, State

BROKEN = [int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{x}")) for x in ("QPOS", "QVEL", "QACC")]


class Physics(Protocol):
    """Simulations of one model, a row each."""

    def start(self, qpos: Array, qvel: Array) -> State:
        """Begin anew, and return the fields, which are live: steps write and read them."""

    def step(self, ids: Array, controls: Array, steps: int) -> Array:
        """Step these rows, and return which of them broke down."""

    def take(self, rows: Array) -> State:
        """Go on with these rows only, to the last bit as they would have, and return the fields."""

    def close(self) -> None: ...


class MujocoPhysics:
    """MuJoCo itself, on a pool of threads."""

    def __init__(self, robot: Robot, threads: int) -> None:
        self._robot, self._threads, self._size = robot, threads, 0

    def start(self, qpos: Array, qvel: Array) -> State:
        n = len(qpos)
        if n > self._size:
            self._size = max(n, 2 * self._size)
            self._batch = Batch(self._robot.env.model, self._size, self._threads)
            self._ctrl, self._guess = map(self._batch.bind, ("ctrl", "qacc_warmstart"))
            self._fields = {key: self._batch.bind(key) for key in self._robot.fields}
        self._batch.reset(np.arange(n))
        self._fields["qpos"][:n], self._fields["qvel"][:n] = qpos, qvel
        self._batch.forward(np.arange(n))
        return self._fields

    def step(self, ids: Array, controls: Array, steps: int) -> Array:
        self._ctrl[ids] = controls
        diverged = np.zeros(len(ids), bool)
        try:
            self._batch.step(ids, steps)
        except SimulationError as error:
            diverged = np.isin(ids, error.ids)
        # MuJoCo silently restarts a simulation that blows up; only its counters tell.
        return diverged | self._batch.warning[:, BROKEN, 1][ids].any(axis=1)

    def take(self, rows: Array) -> State:
        guess = self._guess[rows]
        self.start(self._fields["qpos"][rows], self._fields["qvel"][rows])
        self._guess[: len(rows)] = guess
        return self._fields

    def close(self) -> None:
        pass


def choose_physics(robot: Robot, threads: int) -> Physics:
    """The planar kernel where it reproduces MuJoCo, and else MuJoCo."""
    from rsrl.envs.backends.planar.physics import PlanarPhysics, reproduces

    if reproduces(robot.env):
        return PlanarPhysics(robot.env.model, threads)
    return MujocoPhysics(robot, threads)


class MujocoBatch(BatchEnv):
    """A robot's episodes, whose initial state is the scenario. It has Gymnasium's law."""

    capacity = 2048

    def __init__(self, robot: Robot, threads: int) -> None:
        self._robot, self._physics = robot, choose_physics(robot, threads)
        model = robot.env.model
        self.scenario = {"initial_position": model.nq, "initial_velocity": model.nv}
        self.survival_bonus = robot.survival_bonus
        self.branches = not (
            model.na or model.nplugin or getattr(model, "nhistory", 0)
        )  # no memory

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        robot, env, n = self._robot, self._robot.env, len(seeds)
        position, velocity = np.hsplit(scenarios, [env.model.nq])
        velocity = velocity if robot.normal_velocity else _uniform(velocity)
        self._fields = self._physics.start(
            env.init_qpos + robot.reset_scale * _uniform(position),
            env.init_qvel + robot.reset_scale * velocity,
        )
        self._margin = np.full(n, np.inf)
        return robot.observe(self._state(np.arange(n)))

    def step(self, ids: Array, actions: Array) -> Step:
        previous_x = self._fields["qpos"][:, 0][ids]
        diverged = self._physics.step(ids, actions, self._robot.env.frame_skip)
        state = self._state(ids)
        rewards, fallen, margin = self._robot.judge(state, actions, previous_x)
        if margin is not None:
            self._margin[ids] = np.minimum(self._margin[ids], margin)
        never = np.zeros(len(ids), bool)
        return Step(self._robot.observe(state), rewards, fallen, never, fallen, diverged)

    def branch(self, rows: Array) -> None:
        self._fields, self._margin = self._physics.take(rows), self._margin[rows]

    def margin(self) -> Array | None:
        return None if np.isposinf(self._margin).all() else self._margin

    def qpos(self) -> Array:
        return self._fields["qpos"]

    def close(self) -> None:
        self._physics.close()

    def _state(self, ids: Array) -> State:
        return {key: self._fields[key].take(ids, axis=0) for key in self._robot.fields}


def _uniform(z: Array) -> Array:
    """Standard normals as uniforms on (-1, 1)."""
    return erf(z / np.sqrt(2))
