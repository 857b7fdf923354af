import gymnasium as gym
import mujoco
import numpy as np
import pytest

from rsrl.envs.backends.planar import physics
from rsrl.envs.backends.planar.physics import PlanarPhysics, reproduces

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


@pytest.mark.parametrize("name", ROBOTS)
def test_the_kernel_is_mujoco_to_rounding(name):
    env = robot(name)
    qpos, qvel, controls, after, constraints, touches_itself = tumble(env, 1500)
    assert constraints.any()
    assert touches_itself.any() == (name == "Hopper")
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


def test_only_an_unchanged_model_gets_the_kernel():
    stock = robot("Hopper", width=64, reset_noise_scale=0.1)
    assert reproduces(stock)
    heavier, gritty = robot("Hopper"), robot("Hopper")
    heavier.model.body_mass[2] *= 1 + 1e-9
    gritty.model.opt.noslip_iterations = 3
    assert not reproduces(heavier)
    assert not reproduces(gritty)
    mujoco.set_mjcb_passive(lambda model, data: None)
    try:
        assert not reproduces(stock)
    finally:
        mujoco.set_mjcb_passive(None)


def test_a_stock_model_that_the_kernel_gets_wrong_is_refused(tmp_path, monkeypatch):
    text = (physics.ASSETS / "hopper.xml").read_text()
    monkeypatch.setattr(physics, "ASSETS", tmp_path)
    for name, change in (("same", ""), ("dry", 'frictionloss="1"')):
        (tmp_path / f"{name}.xml").write_text(
            text.replace('armature="1"', f'armature="1" {change}')
        )
        env = robot("Hopper")
        env.fullpath = str(tmp_path / f"{name}.xml")
        env.model = mujoco.MjModel.from_xml_path(env.fullpath)
        assert reproduces(env) == (name == "same")
