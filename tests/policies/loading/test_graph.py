"""ONNX files that torch exported, by Stable-Baselines3's recipe and in other common forms."""

import pickle
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from models import Probe, assert_agree, levers, swing, torch, trained
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from rsrl.agents import evaluate
from rsrl.policies.loading import load_policy
from rsrl.risk import InputError

pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")


def export(path, module, forward, *inputs, **options):
    whole = torch.nn.ModuleList([module])
    whole.forward = forward
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(whole, inputs, path, dynamo=False, **options)
    return path


@pytest.mark.parametrize("batch", [1, 4, "any"])
def test_ppo_agrees_with_its_zip(batch, tmp_path):
    env = VecNormalize(make_vec_env(swing, 1))
    model = trained("PPO", env)
    model.policy.action_net.weight.data *= 5  # so that some actions need clipping
    model.save(tmp_path / "model")
    path = export(
        *(tmp_path / "model.onnx", model.policy, lambda x: model.policy(x, deterministic=True)),
        torch.zeros(4 if batch == 4 else 1, 3),
        input_names=["input"],
        dynamic_axes={"input": [0]} if batch == "any" else None,
    )
    with pytest.raises(InputError, match="statistics are missing"):
        load_policy(path, swing())
    env.save(tmp_path / "vecnormalize.pkl")
    policy = pickle.loads(pickle.dumps(load_policy(path, swing()).policy))
    assert_agree(policy, swing, model, env)
    zipped = load_policy(tmp_path / "model.zip", swing()).policy
    returns = [evaluate(x, swing, 1, 20, seed=0).sample.returns for x in (policy, zipped)]
    assert returns[0] == pytest.approx(returns[1], rel=1e-5)


def test_a_graph_gives_the_same_episodes_in_workers(tmp_path):
    layer = torch.nn.Linear(3, 1)
    path = export(tmp_path / "model.onnx", layer, layer.forward, torch.zeros(3))
    policy = load_policy(path, swing()).policy
    make = partial(gym.make, "Pendulum-v1", max_episode_steps=6)
    assert evaluate(policy, make, 1, 6, 0, workers=2) == evaluate(policy, make, 1, 6, 0)


def test_a_graph_that_takes_masks_gets_them(tmp_path):
    env = make_vec_env(levers, 1)
    model = trained("MaskablePPO", env)
    net = model.policy

    def forward(x, allowed):
        return net.action_net(net.mlp_extractor.forward_actor(x)).where(allowed, -1e8)

    inputs, names = (torch.zeros(1, 3), torch.ones(1, 4) > 0), ["seen", "action_masks"]
    path = export(tmp_path / "model.onnx", net, forward, *inputs, input_names=names)
    assert_agree(load_policy(path, levers()).policy, levers, model, env)


def camera():
    return Probe(Box(0, 255, (36, 36, 3), np.uint8), Box(-9, 9, (1,)))


def keyed():
    return Probe(Dict(a=Box(-1, 1, (2,)), b=Box(-1, 1, (2,))), MultiDiscrete([3, 4]))


def cells():
    return Probe(Discrete(7), Box(-9, 9, (2,)))


@pytest.mark.parametrize("kind", ["squashed", "values", "image", "keys", "index", "normalising"])
def test_other_exports_act_as_their_models(kind, tmp_path):
    algorithm, make, policy, inputs = {
        "squashed": ("SAC", swing, "MlpPolicy", [torch.zeros(1, 3)]),
        "values": ("DQN", levers, "MlpPolicy", [torch.zeros(1, 3)]),
        "image": ("PPO", camera, "CnnPolicy", [torch.zeros(1, 3, 36, 36)]),
        "keys": ("PPO", keyed, "MultiInputPolicy", [torch.zeros(1, 2), torch.ones(1, 2)]),
        "index": ("PPO", cells, "MlpPolicy", [torch.zeros(1, dtype=torch.long)]),
        "normalising": ("PPO", swing, "MlpPolicy", [torch.zeros(1, 3)]),
    }[kind]
    env = make_vec_env(make, 1)
    env = VecNormalize(env, clip_obs=np.inf) if kind == "normalising" else env
    model = trained(algorithm, env, policy)

    def forward(x, y=None):
        if kind == "normalising":
            x = (x - torch.tensor(env.obs_rms.mean)) / torch.tensor(env.obs_rms.var).sqrt()
            env.save(tmp_path / "vecnormalize.pkl")
        if kind == "values":
            return model.q_net(x)
        return model.policy(x if y is None else {"b": x, "a": y}, deterministic=True)

    names = ["b", "a"][: len(inputs)]
    path = export(tmp_path / "model.onnx", model.policy, forward, *inputs, input_names=names)
    assert_agree(load_policy(path, make()).policy, make, model, env)


@pytest.mark.parametrize(
    ("forward", "inputs", "cause"),
    [
        (lambda x: x[:, :1], [(1, 5)], r"shape \(1, 5\), and this environment gives it \(3,\)"),
        (lambda x: x[:, :2], [(1, 3)], "2 values.*no action of Box"),
        (lambda x: x[:, :1] + torch.randn_like(x[:, :1]), [(1, 3)], "deterministic=True"),
        (lambda x, state: x[:, :1] + state, [(1, 3), (1, 1)], "has the inputs"),
        (lambda x: (2 * x[:, :1], 3 * x[:, :1]), [(1, 3)], "which is the action"),
    ],
)
def test_a_graph_that_is_no_policy_here_is_refused(forward, inputs, cause, tmp_path):
    path = export(tmp_path / "model.onnx", torch.nn.Identity(), forward, *map(torch.zeros, inputs))
    with pytest.raises(InputError, match=cause):
        load_policy(path, swing())
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="is damaged"):
        load_policy(path, swing())
