"""Every disturbance does what it says, or is named."""

import warnings
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from toys import Bet

import rsrl
from rsrl.envs import ActionDelay, ActionNoise, ParameterNoise, Push, SensorDropout

V = 5 if "Ant-v5" in gym.registry else 4


def make(name, **arguments):
    return gym.make(f"{name}-v{V}", max_episode_steps=10, **arguments)


def idle(env, action=0.5):
    """The disturbances that an audit names."""
    held = np.full(env.action_space.shape, action, np.float32)
    found = rsrl.evaluate(lambda seen: held, env, 1, 4, seed=0).warnings
    return [text.partition(" changed nothing")[0] for text in found if "changed nothing" in text]


def test_only_the_disturbances_that_change_nothing_are_named():
    env = ParameterNoise(
        gym.make("Pendulum-v1", max_episode_steps=5), {"m": 0.1, "screen_dim": 0.1}
    )
    env = SensorDropout(ActionDelay(ActionNoise(env, gain=0.1), (0, 2)), rate=1e-9)
    assert idle(env) == ["the ParameterNoise on screen_dim"]
    assert idle(env, action=0) == [
        "the ActionDelay",
        "the gain of ActionNoise",
        "the ParameterNoise on m",
        "the ParameterNoise on screen_dim",
    ]


def test_a_parameter_that_a_compiled_robot_does_not_feel_is_named():
    env = ParameterNoise(make("InvertedPendulum"), {"body_mass": 0.1, "gravity": [0.1, 0.1, 0.1]})
    assert idle(env) == []
    with pytest.warns(UserWarning, match="no geoms of this model collide"):
        env = ParameterNoise(make("InvertedPendulum"), {"geom_friction": 0.1})
    assert idle(env) == ["the ParameterNoise on geom_friction"]


def test_training_names_them_too():
    env = Bet()
    env.unused = 1.0
    with pytest.warns(UserWarning, match="ParameterNoise on unused changed nothing"):
        rsrl.CVaRSPSA(ParameterNoise(env, {"unused": 0.1}), 1, seed=0).learn(1)
    with warnings.catch_warnings(action="error"):  # though its first policy does not act
        rsrl.CVaRSPSA(ActionNoise(Bet(), gain=0.1), 1, seed=0).learn(1)


class Breeze(gym.Wrapper):
    def step(self, action):
        self.unwrapped.data.xfrc_applied[1, :3] = 3.0, 0.0, 0.0
        return self.env.step(action)


def test_a_push_adds_to_a_force_that_the_environment_sets():
    pushed, plain = Push(Breeze(make("InvertedPendulum")), 20, rate=1), make("InvertedPendulum")
    pushed.reset(seed=0), plain.reset(seed=0)
    seen = pushed.step(np.zeros(1))[0]
    plain.unwrapped.data.xfrc_applied[1, :2] = pushed.force + np.array([3, 0])
    assert seen == pytest.approx(plain.step(np.zeros(1))[0], rel=1e-9)
    assert mujoco.get_mjcb_passive() is None


def test_a_push_is_no_contact():
    env = Push(make("Ant"), 50, rate=1)
    env.reset(seed=0)
    env.step(np.zeros(8))
    assert env.force.all()
    assert not env.unwrapped.data.cfrc_ext[1].any()


@pytest.mark.skipif(V == 4, reason="only version 5 takes a model's file")
@pytest.mark.parametrize(
    "joint", ["", '<joint type="slide" axis="1 0 0" range="-1 1" damping="1e11"/>']
)
def test_a_push_passes_over_a_body_that_cannot_move(joint, tmp_path):
    base = f'<body name="base" pos="0 1 0">{joint}<geom type="sphere" size=".5"/></body>'
    text = Path(make("InvertedPendulum").unwrapped.fullpath).read_text()
    (file := tmp_path / "model.xml").write_text(text.replace("<worldbody>", f"<worldbody>{base}"))
    env = make("InvertedPendulum", xml_file=str(file), disable_env_checker=True)
    assert env.unwrapped.model.body(Push(env, 1).body).name == "cart"
    if not joint:
        assert idle(Push(env, 100, body="base")) == ["the Push on the body 'base'"]


def draws(env, name, count=2000):
    rng = np.random.default_rng(0)
    return env.drawn({x: rng.standard_normal((count, n)) for x, n in env.scenario.items()})[name]


def test_a_contact_is_as_often_slippery_as_grippy():
    env = ParameterNoise(make("Hopper"), {"geom_friction": 0.3})
    floor, foot = draws(env, "geom_friction")[:, [0, -1], 0].T
    z = np.log(np.maximum(floor, foot) / 2) / 0.3  # the foot's nominal friction is the larger, 2
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=4 / 2000**0.5)
    with pytest.warns(UserWarning, match="never slippery"):
        ParameterNoise(make("Ant"), {"geom_friction": 0.3 * np.eye(14, 3)})


def test_a_model_stays_physical():
    sigmas = dict.fromkeys(["body_inertia", "geom_quat", "jnt_range"], 1.0)
    env = ParameterNoise(make("Ant"), sigmas)
    moments = np.sort(draws(env, "body_inertia"))
    assert (moments[..., 2] <= moments[..., :2].sum(axis=-1) * (1 + 1e-12)).all()
    assert np.linalg.norm(draws(env, "geom_quat"), axis=-1) == pytest.approx(1)
    assert (np.diff(draws(env, "jnt_range")) >= 0).all()


def test_a_geom_that_has_grown_collides_where_it_now_is():
    env = ParameterNoise(make("Ant"), {"geom_size": 1.0})
    model, data = env.unwrapped.model, env.unwrapped.data
    before = model.geom_rbound.copy(), model.opt.disableflags
    z = np.zeros(model.geom_size.shape)
    z[torso := model.geom("torso_geom").id, 0] = np.log(4)  # from 0.25, at a height of 0.75
    env.reset(seed=0, options={"scenario": {"geom_size": z.ravel()}})
    assert torso in data.contact.geom2
    env.restore()
    assert (model.geom_rbound.tolist(), model.opt.disableflags) == (before[0].tolist(), before[1])


def test_a_draw_never_becomes_the_nominal_value():
    env = gym.make("Pendulum-v1", max_episode_steps=3)
    masses = []
    for _ in range(3):
        ParameterNoise(env, {"m": 0.5}).reset(seed=0)
        masses.append(env.unwrapped.m)
        env.unwrapped.m = float(np.float32(env.unwrapped.m))  # as an environment may round it
    assert masses[0] == masses[1] == masses[2] != 1
    idle(ParameterNoise(env, {"m": 0.5}))
    assert env.unwrapped.m == 1


def test_a_parameter_may_hold_an_infinite_entry():
    core = Bet()
    core.limits = np.array([2.0, np.inf])
    env = ParameterNoise(core, {"limits": 0.1})
    env.reset(seed=0)
    assert core.limits[0] != 2
    env.restore()
    assert core.limits.tolist() == [2, np.inf]
