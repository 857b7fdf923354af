from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from rsrl.backends.planar import fitness, physics
from rsrl.backends.planar.physics import PlanarPhysics

VERSION = 5 if "Hopper-v5" in gym.registry else 4
ROBOTS = ["InvertedPendulum", "InvertedDoublePendulum", "Hopper", "HalfCheetah", "Walker2d"]
ROBOTS += ["Swimmer"] * (VERSION == 5)


def robot(name, **arguments):
    return gym.make(f"{name}-v{VERSION}", **arguments).unwrapped


def tumble(env, steps):
    """MuJoCo's states before and after each step, far past the fall and into every limit."""
    model, data, rng, rows = env.model, env.data, np.random.default_rng(0), []
    model.opt.tolerance = 0  # so that MuJoCo's solver is exact too
    for t in range(steps):
        if t % 150 == 0:
            env.reset(seed=t)
        data.ctrl = 1.1 * rng.uniform(*model.actuator_ctrlrange.T)
        before = data.qpos.copy(), data.qvel.copy(), data.ctrl.copy()
        mujoco.mj_step(model, data, env.frame_skip)
        after = {key: getattr(data, key).copy() for key in physics.FIELDS}
        rows.append((*before, after, data.nefc, (data.contact.geom[:, 0] > 0).any()))
    return map(np.array, zip(*rows, strict=True))


def obstacle(env):
    return fitness.obstacle(env.model, Path(env.fullpath).stem)


def renumber(model):
    """Other masses, frictions, dampings, motors, limits, softness, gravity and time step."""
    rng = np.random.default_rng(1)
    names = "body_mass body_inertia geom_friction dof_damping dof_armature jnt_stiffness jnt_range"
    for name in [*names.split(), "actuator_gear", "geom_solref", "jnt_solref", "geom_margin"]:
        getattr(model, name)[:] *= rng.uniform(0.8, 1.25, getattr(model, name).shape)
    model.opt.gravity[2] *= 0.8
    model.opt.timestep *= 0.9
    mujoco.mj_setConst(model, mujoco.MjData(model))


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", ROBOTS)
def test_the_kernel_is_mujoco_to_rounding(name, changed):
    env = robot(name)
    if changed:
        renumber(env.model)
    assert obstacle(env) is None
    qpos, qvel, controls, after, constraints, touches_itself = tumble(env, 1500)
    assert constraints.any()
    assert changed or touches_itself.any() == (name == "Hopper")
    kernel = PlanarPhysics(env.model, 1)
    fields = kernel.start(qpos, qvel)
    assert not kernel.step(np.arange(len(qpos)), controls, env.frame_skip).any()
    for key, field in fields.items():
        np.testing.assert_allclose(field, [row[key] for row in after], rtol=1e-8, atol=1e-8)


def test_an_episode_depends_on_neither_its_neighbours_nor_the_threads():
    env = robot("Hopper")
    qpos, qvel, controls, *_ = tumble(env, 600)
    qvel[3] = np.nan
    results = []
    for threads, order in ((1, np.arange(600)), (3, np.random.default_rng(0).permutation(600))):
        kernel = PlanarPhysics(env.model, threads)
        results.append(kernel.start(qpos, qvel)["qvel"])
        assert order[kernel.step(order, controls[order], 8)].tolist() == [3]
        kernel.close()
    np.testing.assert_array_equal(*results)


def test_a_longer_leg_keeps_the_kernel():
    env = robot("Hopper")
    text = Path(env.fullpath).read_text()
    assert "0.04 0.25" in text
    env.model = mujoco.MjModel.from_xml_string(text.replace("0.04 0.25", "0.05 0.3"))
    assert obstacle(env) is None


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("noslip_iterations", 3, "noslip_iterations"),
        ("iterations", 1, "usual precision"),
        ("dof_frictionloss", 1.0, "dof_frictionloss"),
        ("geom_solref", -100.0, "positive solref"),
        ("geom_condim", 6, "geom_condim"),
        ("wind", 1.0, "wind"),
    ],
)
def test_other_physics_is_left_to_mujoco_with_the_reason(field, value, reason):
    env = robot("Hopper")
    owner = env.model if hasattr(env.model, field) else env.model.opt
    setattr(owner, field, value)
    assert reason in obstacle(env)


def test_a_model_that_the_kernel_gets_wrong_is_refused(monkeypatch):
    monkeypatch.setattr(fitness, "_differences", lambda model, stock: ())
    env = robot("Hopper")
    env.model.dof_frictionloss[3:] = 1
    assert "errs" in obstacle(env)
