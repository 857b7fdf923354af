import threading

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import rsrl
from rsrl import InputError
from rsrl.episodes.binding import bind
from rsrl.episodes.rollout import Rules
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import Splitter, side_by_side

STEPS, PULL = 25, 0.8


class Drift(gym.Env):
    """An autoregression that fails past a limit. It has white noise only, and no scenario."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, limit=5.5):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.t = 0
        return np.zeros(1), {}

    def step(self, action):
        self.x = PULL * self.x + action[0] + self.np_random.standard_normal()
        self.t += 1
        return np.array([self.x]), 1.0, abs(self.x) > self.limit, self.t == STEPS, {}


def still(observation):
    return np.zeros(1)


def exact_failure_rate(limit):
    """By the chain's transition matrix on a fine grid."""
    edges = np.linspace(-limit, limit, 802)
    middles = (edges[1:] + edges[:-1]) / 2
    matrix = np.diff(stats.norm.cdf(edges - PULL * middles[:, None]), axis=1)
    return 1 - np.linalg.matrix_power(matrix, STEPS)[400].sum()


def pendulum(sigma=1.15):
    env = gym.make("InvertedPendulum-v4", max_episode_steps=40)
    return rsrl.envs.ActionNoise(env, sigma=sigma)


@pytest.fixture(scope="module")
def agent():
    return rsrl.CVaRSPSA(pendulum(), rho=1, seed=0).learn(60_000)


def test_an_environment_with_no_scenario_gets_its_exact_failure_rate():
    truth = exact_failure_rate(7)
    result = rsrl.evaluate(still, Drift(7), rho=0.1, episodes=1200, seed=0, splitting=True)
    low, high = result.failure_interval
    assert abs(result.failure_rate - truth) < high - low  # about 4 standard errors
    assert high - low < 2 * 1.96 * np.sqrt(truth / (result.steps / STEPS))  # plain sampling's


def test_shares_give_the_same_figures_as_plain_episodes(agent):
    simulator, rng = Simulator(pendulum(), 1, None), np.random.default_rng(0)
    bound = bind(agent, simulator, True)

    def per_root(count, rules):
        z, seeds = rng.standard_normal((count, simulator.dim)), rng.integers(2**30, size=count)
        done = bound._replace(rules=rules).run(simulator, z, seeds)
        figures = np.array([np.ones(len(done.roots)), done.failed, done.failed * done.returns])
        if not rules.splitter:
            return figures
        return np.array([np.bincount(done.roots, done.shares * x, count) for x in figures])

    plain, splitter = per_root(20_000, Rules()), Splitter(rng)
    per_root(50, Rules(splitter=splitter))
    splitter.fit()
    split = 4 * per_root(20_000, Rules(splitter=splitter, first_share=0.25))
    assert plain[1].sum() > 50
    error = np.sqrt((plain.var(axis=1) + split.var(axis=1)) / 20_000)
    assert np.all(np.abs(plain.mean(axis=1) - split.mean(axis=1)) < 4 * error)
    assert np.all(error < 0.15 * plain.mean(axis=1))


def test_a_robot_s_rare_failures_are_split_by_default(agent):
    env = pendulum(0.9)
    default, without = (
        rsrl.evaluate(agent, env, 0.05, 1000, seed=0, splitting=x) for x in (None, False)
    )
    assert default.steps > without.steps
    assert (default.failure_sampling, without.failure_sampling) == ("splitting", "importance")
    assert "failures by splitting" in str(default)
    assert np.ptp(default.failure_interval) < np.ptp(without.failure_interval)
    assert default.sample.seeds[default.sample.failed].max() == -1
    assert all(episode.seed > 0 for episode in default.worst)


def test_training_with_splitting_learns_and_resumes_exactly(tmp_path):
    def fresh():
        options = {"splitting": True, "warmup": 0.1, "anneal": 0.1, "lr": 0.1, "scenarios": 2}
        return rsrl.CVaRSPSA(Drift(4.5), rho=0.1, seed=0, **options)

    whole = fresh().learn(12_000)
    assert whole.sampling == "splitting"
    assert rsrl.evaluate(whole, Drift(4.5), 0.1, 400, 0).failure_rate < exact_failure_rate(4.5) / 3
    part = fresh().learn(12_000, lambda row: row.steps < 9000)
    part.save(tmp_path / "agent.npz")
    resumed = rsrl.CVaRSPSA.load(tmp_path / "agent.npz", Drift(4.5))
    resumed.learn(12_000 - resumed.num_timesteps)
    np.testing.assert_array_equal(resumed.parameters, whole.parameters)


def test_values_are_laid_out_by_root():
    (table,) = side_by_side(np.array([0, 0, 0, 2]), 4, np.array([1.0, 2, 3, 4]))
    assert table.tolist() == [[1, 0, 4, 0], [2, 0, 0, 0], [3, 0, 0, 0]]


class Shared(Drift):
    """Keeps its state where a copy shares it."""

    def reset(self, **arguments):
        state = self.__dict__.setdefault("get", lambda state=[0.0]: state)()
        state[0] = 0.0
        return super().reset(**arguments)

    def step(self, action):
        self.x = self.get()[0]
        result = super().step(action)
        self.get()[0] = self.x
        return result


class Recurrent:
    def predict(self, observation, state=None):
        return np.zeros(1), 1


def locked():
    env = Drift()
    env.lock = threading.Lock()
    return env


@pytest.mark.parametrize(
    ("policy", "env", "options", "message"),
    [
        (still, Shared, {}, "steps differently"),
        (still, locked, {}, "cannot be copied"),
        (still, lambda: gym.Wrapper(pendulum()), {}, "starts afresh"),
        (still, "rsrl/Glucose-v0", {}, "cannot be cloned"),
        (Recurrent(), Drift, {}, "with a state"),
        (still, Drift, {"failure": "never"}, "leave one out"),
        (still, Drift, {"splitting": "yes"}, "got 'yes'"),
    ],
)
def test_what_cannot_be_split_is_refused(policy, env, options, message):
    with pytest.raises(InputError, match=message):
        rsrl.evaluate(policy, env, episodes=10, **{"splitting": True} | options)


def test_an_agent_refuses_before_it_trains():
    with pytest.raises(InputError, match="cannot be copied"):
        rsrl.CVaRSPSA(locked, splitting=True)
