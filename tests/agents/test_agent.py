from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics
from scipy import stats
from toys import Bet, Echo, Fragile, Goal, Ledge, noisy

from rsrl import CVaRSPSA, InputError, evaluate
from rsrl.policies.moments import Moments

ONE = np.ones(1, np.float32)


@pytest.mark.parametrize(
    ("rho", "declared", "optimizer"),
    [(1, True, "adam"), (1e-3, True, "adam"), (1e-3, True, "sgd"), (0.2, False, "adam")],
)
def test_it_finds_the_known_best_stake(rho, declared, optimizer):
    agent = CVaRSPSA(lambda: Bet(declared), rho, optimizer, seed=0, mean_weight=0).learn(15_000)
    best = (1 - 0.2 * stats.norm.pdf(stats.norm.isf(rho)) / rho) / 2
    assert agent.predict(ONE)[0][0] == pytest.approx(best, abs=0.02)
    assert agent.sampling == ("importance" if rho < 1 else "plain")


def test_it_learns_to_balance_a_pole():
    env = noisy("InvertedPendulum-v4")
    agent = CVaRSPSA(env, rho=0.1, seed=0, workers=1)
    assert evaluate(agent, env, 0.1, 200, seed=0, workers=1).failure_rate > 0.9
    assert evaluate(agent.learn(120_000), env, 0.1, 200, seed=0, workers=1).failure_rate < 0.1


@pytest.mark.parametrize(("name", "good"), [("CartPole-v1", 95), ("Acrobot-v1", -99)])
def test_discrete_actions_train(name, good, tmp_path):
    if name == "Acrobot-v1" and gym.__version__ < "1":
        pytest.skip("Gymnasium 0.29's Acrobot does not run on NumPy 2")

    def make():
        return gym.make(name, max_episode_steps=100)

    CVaRSPSA(make, rho=0.2, seed=0, scenarios=1).learn(50_000).save(tmp_path / "a")
    agent, env = CVaRSPSA.load(tmp_path / "a"), make()
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space
    result = evaluate(agent, make, 1, 50, seed=0)
    assert result.mean > good
    assert result.failure_rate < 0.2


def test_the_neural_policy_learns_what_no_linear_one_can():
    class Fold(Goal):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, -float((action[0] - abs(self.goal[0])) ** 2), *rest

    agent = CVaRSPSA(Fold, rho=1, seed=0, policy="mlp", directions=16, scenarios=2).learn(40_000)
    best_linear = -1 / 12  # minus the variance of a uniform |goal|
    assert evaluate(agent, Fold, 1, 500, seed=0).mean > best_linear / 2


def test_dict_observations_train_and_predict_alone_or_in_a_batch():
    agent = CVaRSPSA(Goal, rho=0.3, seed=0).learn(8000)
    envs = gym.vector.SyncVectorEnv([Goal] * 3)
    batch, _ = envs.reset(seed=0)
    assert agent.predict(batch)[0] == pytest.approx(batch["goal"], abs=0.1)
    action, state = agent.predict(Goal().reset(seed=0)[0])
    assert action in Goal.action_space
    assert (action, state) == (agent.predict(batch)[0][0], None)


@pytest.mark.parametrize("name", ["Hopper-v4", "Pendulum-v1"])
def test_a_seed_gives_the_same_agent_with_any_number_of_workers(name):
    def train(seed, workers):
        agent = CVaRSPSA(lambda: noisy(name, 20), seed=seed, workers=workers, policy="gaussian")
        return agent.learn(6000).parameters

    alone = train(0, 1)
    assert np.array_equal(alone, train(0, 3))
    assert not np.array_equal(alone, train(1, 1))


def test_an_instance_and_a_function_give_the_same_agent():
    agents = [CVaRSPSA(env, seed=0).learn(1000) for env in (Bet(), Bet)]
    assert np.array_equal(agents[0].parameters, agents[1].parameters)


def test_rho_warms_up_anneals_and_does_not_start_again():
    rows = []
    agent = CVaRSPSA(Bet, 0.001, seed=0, warmup=0.25, anneal=0.5).learn(64 * 20, rows.append)
    agent.learn(64 * 5, rows.append)
    assert [row.steps for row in rows] == [64 * k for k in range(1, 26)]
    expected = 0.001 ** np.clip((np.arange(25) - 5) / 10, 0, 1)
    assert [row.rho for row in rows] == pytest.approx(expected)


def test_only_failures_that_can_be_avoided_widen_the_tail():
    rows = []
    CVaRSPSA(Bet(ruin=stats.norm.ppf(0.1)), 1e-4, seed=0).learn(640, rows.append)
    assert rows.pop().rho == 1e-4
    rows.clear()
    options = {"seed": 0, "lr": 1e-9, "max_noise": 1, "importance_sampling": False}
    CVaRSPSA(lambda: Ledge(fine=3, spread=0.47), 1e-4, **options).learn(12_800, rows.append)
    assert np.mean([row.rho for row in rows[120:]]) == pytest.approx(0.2, abs=0.04)  # of 10%
    assert "training on the mean" in CVaRSPSA("CartPole-v1", seed=0).learn(10_000).warnings[0]


def test_a_callback_can_stop_training():
    assert CVaRSPSA(Bet, seed=0).learn(10**6, lambda row: row.iteration < 3).num_timesteps == 192


@pytest.mark.parametrize(
    "setting",
    [{"policy": "gaussian"}, {"discount": 0.5}, {"warmup": 0}, {"anneal": 0}, {"episode_steps": 3}],
    ids=str,
)
def test_no_setting_is_ignored(setting):
    def train(**settings):
        env = noisy("Pendulum-v1", 5)
        return CVaRSPSA(env, seed=0, directions=2, **settings).learn(800).parameters[:4]

    assert not np.array_equal(train(), train(**setting))


def test_the_gaussian_policy_draws_only_when_asked_and_learns_its_variance():
    agent = CVaRSPSA(Bet, rho=1, seed=0, policy="gaussian")
    ones = np.ones((2000, 1))
    assert agent.predict(ones)[0].std() == 0
    assert agent.predict(ones, deterministic=False)[0].std() == pytest.approx(0.1, rel=0.07)
    assert agent.learn(15_000).predict(ones, deterministic=False)[0].std() < 0.09


def test_a_diverged_episode_is_a_reported_failure():
    agent = CVaRSPSA(Fragile, seed=0).learn(2000)
    assert np.isfinite(agent.predict(ONE)[0]).all()
    assert "diverged" in agent.warnings[0]
    result = evaluate(agent, Fragile, 0.3, 2000, seed=0)
    rate = stats.norm.sf(1)
    assert result.failure_rate == pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / 2000))
    assert result.failure_interval[0] < rate < result.failure_interval[1]
    assert np.isfinite([result.mean, result.cvar]).all()
    assert "diverged" in result.warnings[0]


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper], ids=["batched", "plain"])
def test_mujoco_s_silent_restart_counts_as_divergence(wrap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log
    env = gym.make("HalfCheetah-v4", max_episode_steps=5)
    env.unwrapped.model.actuator_gear[:, 0] = 1e14
    result = evaluate(lambda _: np.ones(6), wrap(env), 1, 4, seed=0)
    assert result.failure_rate == 1
    assert "diverged in 4 episodes" in " ".join(result.warnings)


def test_moments_merge_exactly_far_from_zero():
    data, moments = np.random.default_rng(0).normal(1e3, [1, 1e-9], (100, 2)), Moments.start(2)
    for first, last in pairwise([0, 1, 40, 40, 100]):
        deviations = data[first:last] - moments.mean
        moments = moments.merged(last - first, deviations.sum(0), np.sum(deviations**2, 0))
    assert moments.mean == pytest.approx(data.mean(axis=0))
    assert moments.scale == pytest.approx([data[:, 0].std(), 0.02])


def test_a_confidence_level_for_rho_warns():
    with pytest.warns(UserWarning, match="pass rho=0.05"):
        CVaRSPSA(Bet, rho=0.95)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CVaRSPSA(Bet, rho=1.5), "rho .* got 1.5"),
        (lambda: CVaRSPSA(Bet, discont=0.9), "did you mean 'discount'"),
        (lambda: CVaRSPSA(Bet, warmup=0.9), "add up to more than 1"),
        (lambda: CVaRSPSA(Bet, failure="always"), "got 'always'"),
        (lambda: CVaRSPSA(Bet, seed=-1), "seed .* got -1"),
        (lambda: CVaRSPSA(RecordEpisodeStatistics(Bet()), workers=2), "not an instance"),
        (lambda: CVaRSPSA("CartPole-v1", policy="gaussian"), r"Discrete\(2\) is not supported"),
        (lambda: CVaRSPSA("Blackjack-v1", policy="gaussian"), "is not supported"),
        (lambda: CVaRSPSA(Bet).learn(0), "total_timesteps .* got 0"),
        (lambda: CVaRSPSA(Bet).predict(np.ones(3)), r"shape \(3,\)"),
        (lambda: CVaRSPSA(Bet).predict([np.nan]), "finite"),
        (lambda: CVaRSPSA(Echo()).learn(1), "TimeLimit"),
    ],
)
def test_bad_input_is_named(make, message, monkeypatch):
    monkeypatch.setattr("rsrl.episodes.lanes.ENDLESS", 100)
    with pytest.raises(InputError, match=message):
        make()
