"""Which of a graph's outputs is the action, and whether it normalises: by evidence, or refused."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from models import swing, torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import rsrl
from rsrl.policies.loading import load_policy

pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")
PUBLISHED = Path(__file__).parents[4] / "shared" / "data" / "zoo" / "ppo"
MEAN, SD = torch.tensor([0.3, -0.2, 1.0]), torch.tensor([0.05, 0.7, 6.0])


class Net(torch.nn.Module):
    def __init__(self, forward):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.body = torch.nn.Linear(3, 32)
            self.first, self.second, self.value_net = (torch.nn.Linear(32, 1) for _ in range(3))
        self.norm, self.how = torch.nn.BatchNorm1d(3, eps=1e-8, affine=False), forward
        self.norm.running_mean, self.norm.running_var = MEAN, SD**2
        self.eval()

    def mu(self, x):
        return self.first(self.body(x).tanh())

    def other(self, x):
        return self.second(self.body(x).tanh())

    def critic(self, x):
        return self.value_net(self.body(x).tanh())

    def forward(self, x):
        return self.how(self, x)


def export(folder, net, names=None, size=3):
    with warnings.catch_warnings(action="ignore"):
        path, zeros = folder / "model.onnx", (torch.zeros(1, size),)
        torch.onnx.export(net, zeros, path, dynamo=False, output_names=names)
    return path


def assert_acts_as(path, forward):
    audited = rsrl.evaluate(load_policy(path, swing()).policy, swing, 1, 3, seed=0)
    wanted = rsrl.evaluate(Net(lambda net, x: forward(net, x).clip(-2, 2)), swing, 1, 3, seed=0)
    assert audited.sample.returns == pytest.approx(wanted.sample.returns, rel=1e-4)


@pytest.mark.parametrize(
    ("forward", "names"),
    [
        (lambda net, x: (net.other(x), net.mu(x)), ["value", "mu"]),
        (lambda net, x: (net.other(x), net.mu(x)), ["log_std", "y"]),
        (lambda net, x: (net.critic(x), net.mu(x)), None),
        (lambda net, x: (net.other(x).exp(), net.mu(x)), None),
        (lambda net, x: torch.cat([net.mu(x), torch.full((1, 1), -2.0)], 1), None),
    ],
)
def test_the_action_is_found_by_evidence(forward, names, tmp_path):
    assert_acts_as(export(tmp_path, Net(forward), names), Net.mu)


@pytest.mark.parametrize(
    ("forward", "names"),
    [
        (lambda net, x: (net.other(x), net.mu(x)), ["x", "y"]),
        (lambda net, x: torch.cat([net.mu(x), net.other(x)], 1), ["y"]),
    ],
)
def test_with_no_evidence_the_option_that_is_named_settles_it(forward, names, tmp_path):
    path = export(tmp_path, Net(forward), names)
    with pytest.raises(rsrl.InputError, match="'action_output: "):
        load_policy(path, swing())
    (tmp_path / "config.yml").write_text("action_output: z")
    with pytest.raises(rsrl.InputError, match="'z'"):
        load_policy(path, swing())
    (tmp_path / "config.yml").write_text("action_output: y")
    assert_acts_as(path, Net.mu)


def normalised(net, x):
    return net.mu((x - MEAN) / SD)


def save_statistics(folder):
    statistics = VecNormalize(DummyVecEnv([swing]), clip_obs=np.inf)
    statistics.obs_rms.mean, statistics.obs_rms.var = MEAN.numpy(), SD.numpy() ** 2
    statistics.save(folder / "vecnormalize.pkl")


@pytest.mark.parametrize(
    "forward",
    [
        Net.mu,
        lambda net, x: net.mu(x * 1.0 + 0.0),
        lambda net, x: net.mu(x * (1 / SD) - MEAN / SD),
        lambda net, x: net.mu(net.norm(x)),
    ],
)
def test_observations_are_normalised_exactly_once(forward, tmp_path):
    save_statistics(tmp_path)
    assert_acts_as(export(tmp_path, Net(forward)), normalised)


def test_a_normalisation_in_doubt_is_refused_until_the_user_says(tmp_path):
    save_statistics(tmp_path)
    folded = Net(Net.mu)
    folded.body.weight.data /= SD
    folded.body.bias.data -= folded.body.weight.data @ MEAN
    for net in (Net(lambda net, x: net.mu(3 * x)), folded):
        with pytest.raises(rsrl.InputError, match="normalize_in_graph: true"):
            load_policy(path := export(tmp_path, net), swing())
    (tmp_path / "config.yml").write_text("normalize_in_graph: true")
    assert_acts_as(path, normalised)


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published agents are not here")
@pytest.mark.parametrize(("name", "env"), [("Hopper-v3", "Hopper-v5"), ("BipedalWalker-v3", None)])
def test_a_trained_first_layer_shows_whether_it_holds_the_normalisation(name, env, tmp_path):
    pytest.importorskip("Box2D")
    env = gym.make(env or name)
    policy = load_policy(PUBLISHED / f"{name}_1", env).policy
    network, (scaling,) = policy.policy.network, policy.stages
    net = torch.nn.Sequential(network.mlp_extractor.policy_net, network.action_net)
    (tmp_path / "vecnormalize.pkl").symlink_to(PUBLISHED / f"{name}_1" / name / "vecnormalize.pkl")
    size = len(scaling.mean)
    assert "normalised by" in load_policy(export(tmp_path, net, size=size), env).description
    net[0][0].weight.data /= torch.tensor(scaling.variance).sqrt().float()
    with pytest.raises(rsrl.InputError, match="cannot tell whether"):
        load_policy(export(tmp_path, net, size=size), env)
