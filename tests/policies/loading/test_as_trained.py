"""Agents whose library did something to their observations or actions that is easy to miss."""

import json
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict
from models import Probe, assert_agree, swing, torch, trained
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import rsrl
from rsrl.policies.loading import load_policy, wrapping, zoo


@pytest.mark.parametrize(
    ("space", "normalised"),
    [
        (Box(0, 1, (2, 5, 5), np.uint8), False),
        (Box(0, 255, (2, 5, 5), np.uint8), True),
        (Box(0, 9, (3,), int), True),
    ],
)
def test_frames_are_stacked_as_the_library_stacks_them(space, normalised, tmp_path):
    def make():
        return Probe(space, Box(-9, 9, (1,)))

    inner = VecNormalize(DummyVecEnv([make])) if normalised else DummyVecEnv([make])
    model = trained("PPO", vector := VecFrameStack(inner, 2))
    model.save(tmp_path / "model")
    if normalised:
        inner.save(tmp_path / "vecnormalize.pkl")
    (tmp_path / "config.yml").write_text("frame_stack: 2")
    assert_agree(load_policy(tmp_path, make()).policy, make, model, vector)


def test_an_old_her_agent_sees_its_observation_and_its_goal_in_one_row(tmp_path):
    sizes = {"achieved_goal": 2, "desired_goal": 2, "observation": 3}
    goals = Dict({key: Box(-1, 1, (size,)) for key, size in sizes.items()})
    model = trained("SAC", DummyVecEnv([lambda: Probe(Box(-1, 1, (5,)), Box(-1, 1, (2,)))]))
    model.save(tmp_path / "new.zip")
    with (
        zipfile.ZipFile(tmp_path / "new.zip") as new,
        zipfile.ZipFile(tmp_path / "old.zip", "w") as old,
    ):
        old.writestr("data", json.dumps(json.loads(new.read("data")) | {"n_sampled_goal": 4}))
        old.writestr("policy.pth", new.read("policy.pth"))
    env = Probe(goals, Box(-1, 1, (2,)))

    def joined(seen):
        return model.predict(np.r_[seen["observation"], seen["desired_goal"]], deterministic=True)[
            0
        ]

    policies = load_policy(tmp_path / "old.zip", env).policy, joined
    ours, theirs = (rsrl.evaluate(x, env, 1, 3, seed=0).sample.returns for x in policies)
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_minus_infinity_rules_a_choice_out_and_all_choices_may_not_be():
    class Masked(torch.nn.Module):
        allowed = torch.tensor([False, True])

        def forward(self, seen):
            return seen[..., :2].where(self.allowed, -torch.inf)

    module, right = Masked(), rsrl.evaluate(lambda seen: 1, "CartPole-v1", 1, 3, seed=0)
    assert rsrl.evaluate(module, "CartPole-v1", 1, 3, seed=0).mean == right.mean
    module.allowed = torch.tensor([False, False])
    with pytest.raises(rsrl.InputError, match="must return an action"):
        rsrl.evaluate(module, "CartPole-v1", 1, 3, seed=0)


def test_gymnasium_s_wrappers_load_under_their_old_names():
    names = "gray_scale_observation.GrayScaleObservation", "frame_stack.FrameStack"
    arguments = {"keep_dim": True}, {"num_stack": 3, "lz4_compress": False}
    old = [(f"gym.wrappers.{x}", y) for x, y in zip(names, arguments, strict=True)]
    env = Probe(Box(0, 255, (8, 8, 3), np.uint8), Box(-1, 1, (1,)))
    assert wrapping.split(zoo.Recipe(wrappers=old), env, False)[0](env).reset()[0].shape == (
        3,
        8,
        8,
        1,
    )
    resize = wrapping._as_installed("gym.wrappers.ResizeObservation", {"shape": 64})
    assert resize == ("gymnasium.wrappers.ResizeObservation", {"shape": (64, 64)})


def test_without_stable_baselines3_the_zoo_s_wrappers_work_and_its_own_name_the_extra(monkeypatch):
    for name in [x for x in sys.modules if x.startswith("stable_baselines3")]:
        monkeypatch.setitem(sys.modules, name, None)
    skip = zoo.Recipe(wrappers=[("rl_zoo3.wrappers.FrameSkip", {"skip": 2})])
    assert wrapping.split(skip, swing(), False)[0](swing()).skip == 2
    atari = zoo.Recipe(wrappers=[("stable_baselines3.common.atari_wrappers.AtariWrapper", {})])
    with pytest.raises(rsrl.InputError, match=r"rsrl\[sb3\]"):
        wrapping.split(atari, swing(), False)


def test_a_zoo_agent_for_minigrid_is_stochastic_as_in_the_zoo(tmp_path):
    class MiniGridEnv(Probe):
        """The Zoo goes by the kind of environment."""

    spaces = Box(-1, 1, (2,)), gym.spaces.Discrete(3)
    trained("PPO", DummyVecEnv([lambda: Probe(*spaces)])).save(tmp_path / "model")
    assert not load_policy(tmp_path, MiniGridEnv(*spaces)).stochastic
    (tmp_path / "config.yml").write_text("policy: MlpPolicy")
    assert load_policy(tmp_path, MiniGridEnv(*spaces)).stochastic
    assert not load_policy(tmp_path, Probe(*spaces)).stochastic
