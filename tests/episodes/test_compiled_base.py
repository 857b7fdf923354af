"""Training runs a plain base in compiled code, and must act as NumPy and torch do."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import rsrl
from rsrl.draws.tape import Tapes
from rsrl.episodes.fused import bases
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.stepping import Rules

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402


def make():
    return rsrl.envs.ActionNoise(gym.make("Hopper-v5", max_episode_steps=8), 0.1, 0.1)


@pytest.fixture(scope="module", params=["PPO", "SAC"])
def base(request):
    """Briefly trained: tanh, a normaliser and clipping; or ReLU and squashing."""
    if request.param == "SAC":
        return sb3.SAC("MlpPolicy", make(), learning_starts=20, batch_size=16, seed=0).learn(40)
    return sb3.PPO("MlpPolicy", VecNormalize(DummyVecEnv([make])), n_steps=64, seed=0).learn(128)


@pytest.mark.parametrize("policy", ["linear", "gaussian", "mlp"])
def test_compiled_episodes_are_those_of_numpy(base, policy, monkeypatch):
    agent = rsrl.CVaRSPSA(make, base_policy=base, policy=policy, seed=0, workers=1)
    simulator, rng = Simulator(make, 1, None), np.random.default_rng(0)
    parameters = agent.parameters + 0.2 * rng.standard_normal((12, len(agent.parameters)))
    tapes = Tapes.of(rng.standard_normal((12, simulator.dim)), np.arange(12))
    run = parameters, tapes, Rules(deterministic=False)
    expected = simulator.run(agent._residual, *run)
    monkeypatch.setattr("rsrl.episodes.rollout.step", None)  # only the compiled loop is left
    found = simulator.run(replace(agent._residual, compiled=True), *run)
    assert found.returns == pytest.approx(expected.returns, rel=1e-4)
    assert np.ptp(expected.returns) > 0.1


def test_a_seed_gives_the_same_residual_on_any_number_of_threads(base):
    one, two = (rsrl.CVaRSPSA(make, base_policy=base, seed=0, workers=n) for n in (1, 2))
    assert np.array_equal(one.learn(1000).parameters, two.learn(1000).parameters)


def test_its_tanh_is_right_to_single_precision():
    x = np.linspace(-20, 20, 4001)
    assert [*map(bases._tanh.py_func, x)] == pytest.approx(np.tanh(x), abs=1e-7)
