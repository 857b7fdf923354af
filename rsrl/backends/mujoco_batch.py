"""The back end for Gymnasium's planar robots: all episodes step in one call."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from rsrl.backends import codec
from rsrl.backends.batch import BatchEnv, Step
from rsrl.backends.mujoco_physics import MujocoPhysics
from rsrl.backends.planar.kernel import advance
from rsrl.backends.planar.physics import PlanarPhysics
from rsrl.backends.plants import Plant, stepping
from rsrl.backends.robot_steps import FACTS, close_step, observe_rows
from rsrl.core.checks import Array, Info
from rsrl.envs.robots import Robot

STEPS_PER_THREAD = 256


class MujocoBatch(BatchEnv):
    """A robot's episodes, whose initial state is the scenario. It has Gymnasium's distribution.

    Args:
        obstacle: why MuJoCo must do the physics, and not the planar kernel.
        pushed: for the kernel, the bodies that each take two more actions: a force along x and y.
    """

    capacity = 2048

    def __init__(
        self, robot: Robot, threads: int, obstacle: str | None, pushed: Sequence[int] = ()
    ) -> None:
        self._robot, self._task, model = robot, tuple(robot.task), robot.env.model
        self._width = codec.width(robot.env.observation_space)
        self.physics = (
            MujocoPhysics(model, threads) if obstacle else PlanarPhysics(model, threads, pushed)
        )
        self.kind, self.obstacle = "mujoco" if obstacle else "batched", obstacle
        self.scenario = {"initial_position": model.nq, "initial_velocity": model.nv}
        self.survival_bonus = robot.survival_bonus
        self.branches = not (model.na or model.nplugin or getattr(model, "nhistory", 0))  # memory

    def vary(self, values: Mapping[str, Array]) -> None:
        """Give each episode of the next ``reset`` its own values of these fields of the model."""
        assert isinstance(self.physics, PlanarPhysics)
        self.physics.vary(values)

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        robot, env, n = self._robot, self._robot.env, len(seeds)
        position, velocity = np.hsplit(scenarios, [env.model.nq])
        velocity = velocity if robot.normal_velocity else _uniform(velocity)
        qpos = env.init_qpos + robot.reset_scale * _uniform(position)
        self.fields = self.physics.start(qpos, env.init_qvel + robot.reset_scale * velocity)
        self._facts = facts = np.zeros(n, FACTS)
        facts["x_position"], facts["y_position"], facts["margin"] = qpos[:, 0], qpos[:, 1], np.inf
        observations = np.empty((n, self._width))
        observe_rows(self._task, self._fields(), observations)
        return observations

    def step(self, ids: Array, actions: Array) -> Step:
        out, actions = Step.blank(len(ids), self._width), np.array(actions, float, order="C")
        out.diverged[:] = self.physics.step(ids, actions, self._robot.task.frame_skip)
        close_step(self._task, self._fields(), self._facts, ids, actions, tuple(out))
        return out

    def branch(self, rows: Array) -> None:
        self.fields, self._facts = self.physics.take(rows), self._facts[rows]

    def plant(self) -> Plant:
        assert isinstance(self.physics, PlanarPhysics)
        state = Robots(*self.physics.parts, self._task, self._robot.task.frame_skip, self._facts)
        return Plant(state, self.physics.threads, 1, STEPS_PER_THREAD)

    def infos(self, ids: Array) -> list[Info]:
        keys, facts = self._robot.info, self._facts[ids]
        columns = [facts[name].tolist() for name in keys.values()]
        rows = zip(*columns, strict=True) if keys else [()] * len(ids)
        return [dict(zip(keys, row)) for row in rows]  # noqa: B905  (a keyword slows each call)

    def margin(self) -> Array | None:
        return self._facts["margin"] if self._robot.task.ends else None

    def qpos(self) -> Array:
        return self.fields["qpos"]

    def close(self) -> None:
        self.physics.close()

    def _fields(self) -> tuple[Array, ...]:
        return tuple(map(np.ascontiguousarray, self.fields.values()))


class Robots(NamedTuple):
    """The state of a plant."""

    tree: tuple
    constants: Array
    fields: tuple[Array, ...]
    task: tuple
    frame_skip: int
    facts: Array


@stepping(Robots)
def _step(state: Robots, ids: Array, actions: Array, out: Step) -> None:
    advance(state.tree, state.constants, state.fields, ids, actions, state.frame_skip, out.diverged)
    close_step(state.task, state.fields, state.facts, ids, actions, out[:])


def _uniform(z: Array) -> Array:
    """Standard normals as uniforms on (-1, 1)."""
    return erf(z / np.sqrt(2))
