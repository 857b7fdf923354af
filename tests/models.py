"""Briefly trained Stable-Baselines3 models, and the returns that their own library finds."""

import gymnasium as gym
import numpy as np
import pytest

from rsrl.agents import evaluate

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
torch = pytest.importorskip("torch")
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402


def swing():
    return gym.make("Pendulum-v1", max_episode_steps=6)


class Probe(gym.Env):
    """Random observations of any space, and a reward that tells any two actions apart."""

    def __init__(self, observations, actions):
        self.observation_space, self.action_space = observations, actions

    def draw(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.allowed = self.np_random.permutation(4) < 2
        return self.observation_space.sample()

    def action_masks(self):
        return self.allowed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.draw(), {}

    def step(self, action):
        self.t += 1
        values = np.ravel(action)
        reward = float(values @ np.sqrt(self.t + np.arange(len(values))))
        return self.draw(), reward, False, self.t == 5, {}


def levers():
    return Probe(gym.spaces.Box(-1, 3, (3,)), gym.spaces.Discrete(4))


def trained(kind, env, policy="MlpPolicy", network=None, **options):
    """A few updates, and then a shake: small weights would hide a wrong observation."""
    algorithm = getattr(sb3, kind, None) or getattr(contrib, kind)
    if issubclass(algorithm, sb3.common.off_policy_algorithm.OffPolicyAlgorithm):
        options |= {"buffer_size": 32, "learning_starts": 12, "batch_size": 4}
    elif kind != "ARS":
        options |= {"n_steps": 8} | ({"batch_size": 8, "n_epochs": 1} if "PPO" in kind else {})
    network = {"net_arch": [8, 8]} | (network or {})
    model = algorithm(policy, env, policy_kwargs=network, seed=0, **options).learn(16)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights += (
                torch.randn_like(weights) / weights[0].numel() ** 0.5 / (1 + 4 * (weights.ndim < 2))
            )
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = normalizer.norm_reward = False
    return model


def assert_agree(policy, env, model, vector):
    """Each episode's return in an audit is the one that ``evaluate_policy`` finds from its seed."""
    episodes = evaluate(policy, env, 1, 4, seed=0).worst
    loop = evaluate_masked if isinstance(model, contrib.MaskablePPO) else evaluate_policy
    theirs = []
    for episode in episodes:
        vector.seed(episode.seed)
        theirs.append(loop(model, vector, 1, warn=False)[0])
    assert len(set(theirs)) > 1
    assert [x.episode_return for x in episodes] == pytest.approx(theirs, rel=1e-4, abs=1e-4)
