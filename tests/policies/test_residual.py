import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Bet, Goal, noisy

from rsrl.agents import CVaRSPSA, evaluate
from rsrl.risk import InputError

FIXTURE = Path(__file__).parents[1] / "fixtures" / "residual-1.npz"
ONE = np.ones(1, np.float32)


def bold(observation):
    return np.array([0.5])


@pytest.mark.parametrize("policy", ["linear", "gaussian", "mlp"])
def test_it_starts_exactly_at_the_base_even_beyond_the_bounds(policy):
    def base(observation):
        return 30 * observation[:3]

    env = noisy("Hopper-v4", 10)
    agent = CVaRSPSA(env, base_policy=base, policy=policy)
    assert evaluate(agent, env, 1, 20, 0, workers=1) == evaluate(base, env, 1, 20, 0, workers=1)


def test_it_moves_the_mean_s_best_stake_to_the_tail_s():
    rows = []
    agent = CVaRSPSA(Bet, 1e-3, seed=0, base_policy=bold, mean_weight=0).learn(12_000, rows.append)
    best = (1 - 0.2 * stats.norm.pdf(stats.norm.isf(1e-3)) / 1e-3) / 2
    assert agent.predict(ONE) == (pytest.approx(best, abs=0.034), None)  # 99% of the gain in CVaR
    assert rows[1].rho < 1  # a competent base needs no warm-up


def test_it_tames_a_base_that_no_linear_correction_can():
    class Ripple(gym.Env):
        """The best action is a cosine of the observation, about the middle of the range."""

        observation_space, action_space = gym.spaces.Box(-4, 4, (1,)), gym.spaces.Box(0, 4, (1,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = self.np_random.uniform(-np.pi, np.pi, 1).astype(np.float32)
            return self.x, {}

        def step(self, action):
            return self.x, -float((action - 2 - 0.5 * np.cos(self.x))[0] ** 2), False, True, {}

    def base(observation):
        return 2 + 1.5 * np.cos(observation)

    agent = CVaRSPSA(Ripple, rho=1, seed=0, base_policy=base).learn(10_000)
    assert 1 + 4 * agent.parameters[-1] == pytest.approx(1 / 3, abs=0.03)
    assert evaluate(agent, Ripple, 1, 200, 0).mean > -0.005  # a line leaves -0.5


def test_it_corrects_discrete_choices():
    def base(observation):
        return int(observation[2] > 0)

    def make():
        return gym.make("CartPole-v1", max_episode_steps=60)

    agent, before = CVaRSPSA(make, 0.2, seed=0, base_policy=base), evaluate(base, make, 1, 30, 0)
    assert evaluate(agent, make, 1, 30, 0) == before
    assert evaluate(agent.learn(15_000), make, 1, 30, 0).failure_rate < 0.2 < before.failure_rate


def test_it_loads_only_with_its_own_base_and_resumes_bit_for_bit(tmp_path):
    def base(observation):
        return observation["goal"] / 2

    path, whole = tmp_path / "a.npz", CVaRSPSA(Goal, seed=0, base_policy=base).learn(640)
    CVaRSPSA(Goal, seed=0, base_policy=base).learn(640, lambda row: row.iteration < 8).save(path)
    resumed = CVaRSPSA.load(path, Goal, base_policy=base).learn(384)
    assert np.array_equal(resumed.parameters, whole.parameters)
    with pytest.raises(InputError, match=r"load\(path, base_policy=\.\.\.\)"):
        CVaRSPSA.load(path)
    with pytest.raises(InputError, match="does not act as it did"):
        CVaRSPSA.load(path, base_policy=bold)

    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    header["base"]["actions"].pop()
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(InputError, match="damaged"):
        CVaRSPSA.load(path, base_policy=base)
    CVaRSPSA(Goal).save(path)
    with pytest.raises(InputError, match="without a base_policy"):
        CVaRSPSA.load(path, base_policy=base)


def test_a_residual_of_format_1_acts_as_it_did():
    agent = CVaRSPSA.load(FIXTURE, Bet, base_policy=bold)
    assert agent.predict(ONE)[0] == pytest.approx(0.3454632)
    assert agent.learn(64).num_timesteps == 704


def test_a_base_that_has_trained_on_is_noticed():
    base = CVaRSPSA(Bet, seed=0)
    agent = CVaRSPSA(Bet, seed=0, base_policy=base).learn(64)
    base.learn(64)
    for use in (lambda: agent.learn(64), lambda: evaluate(agent, Bet)):
        with pytest.raises(InputError, match="does not act as it did"):
            use()


def test_an_insulin_controller_takes_no_base():
    with pytest.raises(InputError, match="cannot apply"):
        CVaRSPSA("rsrl/Glucose-v0", policy="pid", base_policy=bold)
