"""Zips that Stable-Baselines3 wrote, against its own ``evaluate_policy``."""

import base64
import io
import json
import os
import pickle
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from models import Probe, assert_agree, levers, sb3, swing, torch, trained
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from rsrl.agents import CVaRSPSA, PolicyAdapter, evaluate
from rsrl.policies.loading import load_policy
from rsrl.risk import InputError


def camera():
    return Probe(Box(0, 255, (36, 36, 1), np.uint8), Box(-9, 9, (1,)))


def mixed():
    parts = [("speed", Box(-1, 5, (2,))), ("gear", Discrete(3)), ("dials", MultiDiscrete([2, 3]))]
    return Probe(Dict(parts), MultiDiscrete([3, 4]))


def switches():
    return Probe(Discrete(9), MultiBinary(6))


SMALL_CNN = {"features_extractor_kwargs": {"features_dim": 8}}
KINDS = {  # the algorithm, the environment, whether it normalises, the frames, and its options
    "PPO": ("PPO", swing, True, 3, {"network": {"activation_fn": torch.nn.ReLU}}),
    "PPO, squashed": (
        "PPO",
        swing,
        False,
        1,
        {"use_sde": True, "network": {"squash_output": True}},
    ),
    "PPO, images": ("PPO", camera, False, 2, {"policy": "CnnPolicy", "network": SMALL_CNN}),
    "PPO, keys": ("PPO", mixed, {"norm_obs_keys": ["speed"]}, 1, {"policy": "MultiInputPolicy"}),
    "A2C": ("A2C", switches, False, 1, {"network": {"activation_fn": torch.nn.ELU}}),
    "A2C, rewards": ("A2C", swing, {"norm_obs": False}, 1, {}),
    "SAC": ("SAC", swing, True, 1, {"use_sde": True}),
    "TD3": ("TD3", swing, False, 1, {}),
    "DQN": ("DQN", levers, True, 2, {}),
    "TQC": ("TQC", swing, False, 1, {}),
    "QRDQN": ("QRDQN", levers, False, 1, {"network": {"n_quantiles": 3}}),
    "CrossQ": ("CrossQ", swing, False, 1, {}),
    "ARS": ("ARS", swing, True, 1, {"n_delta": 1}),
    "RecurrentPPO": (
        *("RecurrentPPO", swing, True, 1),
        {"policy": "MlpLstmPolicy", "network": {"lstm_hidden_size": 8, "n_lstm_layers": 2}},
    ),
    "MaskablePPO": ("MaskablePPO", levers, True, 1, {}),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_model_and_its_zip_act_as_in_evaluate_policy(name, tmp_path):
    kind, make, normalizes, frames, options = KINDS[name]
    env = make_vec_env(make, 1)
    if normalizes and kind != "DQN":
        env = VecNormalize(env, **({} if normalizes is True else normalizes))
    if frames > 1:
        env = VecFrameStack(env, frames)
        (tmp_path / "config.yml").write_text(f"frame_stack: {frames}")
    if kind == "DQN":  # a replay buffer needs it outermost
        env = VecNormalize(env)
    model = trained(kind, env, **options)
    model.save(tmp_path / "model")
    if normalizes:
        model.get_vec_normalize_env().save(tmp_path / "statistics.pkl")
    assert_agree(model, make, model, env)
    generator = torch.get_rng_state()
    loaded = load_policy(tmp_path / "model", make())
    assert torch.equal(torch.get_rng_state(), generator)
    assert_agree(pickle.loads(pickle.dumps(loaded.policy)), make, model, env)


@pytest.fixture(scope="module")
def ppo():
    return trained("PPO", make_vec_env(swing, 1))


@pytest.fixture
def saved(ppo, tmp_path):
    ppo.save(tmp_path / "model.zip")
    return tmp_path / "model.zip"


def rewrite(path, fields=None, weights=None, without=()):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist() if name not in without}
    if fields:
        packed = {k: base64.b64encode(pickle.dumps(x)).decode() for k, x in fields.items()}
        changes = {key: {":serialized:": text} for key, text in packed.items()}
        members["data"] = json.dumps(json.loads(members["data"]) | changes)
    if weights:
        torch.save(weights(torch.load(io.BytesIO(members["policy.pth"]))), buffer := io.BytesIO())
        members["policy.pth"] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


class Trap:
    """Unpickling it makes a folder."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("lr_schedule", None),
        ("_last_obs", None),
        ("policy_class", "--allow-pickle"),
        ("policy_kwargs", "mkdir, in its policy_kwargs.*--allow-pickle"),
        ("observation_space", "damaged"),
        ("weights", "code among its weights.*--allow-pickle"),
        ("vecnormalize.pkl", "no saved VecNormalize"),
        ("config.yml", None),
    ],
)
def test_without_the_flag_no_code_in_a_file_runs(saved, place, message):
    trap = Trap(mark := saved.parent / "ran")
    if place == "weights":
        rewrite(saved, weights=lambda weights: weights | {"extra": trap})
    elif place == "vecnormalize.pkl":
        rewrite(saved, {"_last_original_obs": np.zeros((1, 3))})
        (saved.parent / place).write_bytes(pickle.dumps(trap))
    elif place == "config.yml":
        (saved.parent / place).write_text(f"gamma: !!python/object/apply:os.mkdir ['{mark}']")
    else:
        rewrite(saved, {place: {"net_arch": trap} if place == "policy_kwargs" else trap})
    if message:
        with pytest.raises(InputError, match=message):
            load_policy(saved, swing())
    else:
        evaluate(load_policy(saved, swing()).policy, swing, 1, 2)
    assert not mark.exists()
    if place == "lr_schedule":  # the trap is a real one
        sb3.common.save_util.load_from_zip_file(saved)
        assert mark.exists()


def test_a_network_of_the_user_s_own_opens_on_the_flag(tmp_path):
    class Doubling(FlattenExtractor):
        def forward(self, observations):
            return 2 * observations

    env = make_vec_env(swing, 1)
    model = trained("PPO", env, network={"features_extractor_class": Doubling})
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match=r"Doubling.*--allow-pickle"):
        load_policy(tmp_path, swing())
    assert_agree(load_policy(tmp_path, swing(), allow_pickle=True).policy, swing, model, env)


def test_layers_that_an_old_version_shared_with_the_critic_are_read(ppo, saved):
    def older(weights):
        names = {"policy_net.0": "shared_net.0", "policy_net.2": "policy_net.0"}
        for new, old in names.items():
            weights = {key.replace(new, old): x for key, x in weights.items()}
        return weights

    rewrite(saved, {"policy_kwargs": {"net_arch": [8, {"pi": [8]}], "sde_net_arch": None}}, older)
    assert_agree(load_policy(saved, swing()).policy, swing, ppo, ppo.env)


def test_a_loaded_policy_takes_an_adapter_and_is_a_base(ppo, saved):
    policy = load_policy(saved, swing()).policy
    assert_agree(PolicyAdapter(policy, batched=False), swing, ppo, ppo.env)
    assert_agree(CVaRSPSA(swing, base_policy=policy), swing, ppo, ppo.env)
    with pytest.raises(InputError, match="normalize cannot apply"):
        evaluate(PolicyAdapter(policy, normalize=False), swing)


DAMAGES = {
    "no file or folder": lambda path: path.unlink(),
    "is empty": lambda path: path.write_bytes(b""),
    "damaged": lambda path: path.write_bytes(path.read_bytes()[:-200]),
    "git lfs pull": lambda path: path.write_text("version https://git-lfs.github.com/spec/v1"),
    "has no policy.pth": lambda path: rewrite(path, without=["policy.pth"]),
    "do not fit the network": lambda path: rewrite(path, {"policy_kwargs": {"net_arch": [8]}}),
    "not finite": lambda path: rewrite(path, weights=lambda w: {k: w[k] * np.nan for k in w}),
    "no vecnormalize.pkl": lambda path: rewrite(path, {"_last_original_obs": np.zeros(3)}),
}


@pytest.mark.parametrize("cause", DAMAGES)
def test_a_missing_or_damaged_file_is_named(saved, cause):
    DAMAGES[cause](saved)
    with pytest.raises(InputError, match=cause) as raised:
        load_policy(saved, swing())
    assert str(saved) in str(raised.value)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("observations", "actions", "cause"),
    [
        (Box(-1, 1, (4,)), Box(-2, 2, (1,)), r"observation_space .* shape \(4,\)"),
        (Box(-1, 1, (1,)), Box(-2, 2, (1,)), "frame_stack: 3"),
        (Box(-1, 1, (3,)), Box(-1, 1, (1,)), "other bounds"),
        (Box(-1, 1, (3,)), Discrete(2), r"action_space .* Discrete\(2\)"),
        (MultiDiscrete([2, 2, 2]), Box(-2, 2, (1,)), "observation_space .* MultiDiscrete"),
    ],
)
def test_another_environment_is_refused(saved, observations, actions, cause):
    with pytest.raises(InputError, match=cause):
        load_policy(saved, Probe(observations, actions))


def test_each_checkpoint_finds_its_own_statistics(tmp_path):
    env = VecNormalize(make_vec_env(swing, 1))
    model = trained("SAC", env)
    model.learn(8, sb3.common.callbacks.CheckpointCallback(4, tmp_path, save_vecnormalize=True))
    for steps in (4, 8):
        said = load_policy(tmp_path / f"rl_model_{steps}_steps.zip", swing()).description
        assert f"normalised by rl_model_vecnormalize_{steps}_steps.pkl" in said
    with pytest.raises(InputError, match=r"pass one of .*4_steps\.zip"):
        load_policy(tmp_path, swing())


def test_statistics_that_may_be_another_model_s_are_not_guessed_at(ppo, saved):
    env = gym.make("Pendulum-v1")
    VecNormalize(make_vec_env(swing, 1)).save(saved.parent / "vecnormalize.pkl")
    assert "not normalised" in load_policy(saved, env).description  # PPO's zip tells
    trained("TD3", make_vec_env(swing, 1)).save(saved.parent / "other")
    with pytest.raises(InputError, match=r"name the one that does other_vecnormalize\.pkl"):
        load_policy(saved.parent / "other.zip", env)
