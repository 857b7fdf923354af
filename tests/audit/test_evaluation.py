import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Bet, Echo, noisy

from rsrl import CVaRSPSA, InputError, TailEstimate, evaluate
from rsrl.backends.batch import BatchEnv, Step


def near(truth, estimate, interval, error):
    """Within four of its own standard errors, which are no larger than ``error``."""
    return abs(estimate - truth) <= interval[1] - interval[0] < 4 * error


def stake(observation):
    return np.array([0.5])


def lean(observation):
    return np.array([observation @ [0.0, 0.7, 0.0, 0.1]])


@pytest.mark.parametrize(
    ("rho", "declared", "tail_error", "plain_episodes"),
    [(1e-6, True, 0.001, 400), (1e-6, False, 0.001, 400), (0.2, False, 0.003, 8000)],
)
def test_every_figure_matches_its_closed_form(rho, declared, tail_error, plain_episodes):
    """Importance sampling keeps some episodes plain, and the means rest on those."""
    q = stats.norm.isf(rho)
    result = evaluate(stake, lambda: Bet(declared, ruin=-q), rho, 8000, seed=0)
    assert isinstance(result, TailEstimate)
    assert result.sampling == ("importance" if rho < 0.1 else "plain")
    assert near(0.25 - 0.1 * stats.norm.pdf(q) / rho, result.cvar, result.cvar_interval, tail_error)
    assert result.value_at_risk == pytest.approx(0.25 - 0.1 * q, abs=3 * tail_error)
    assert near(0.25, result.mean, result.mean_interval, 1.1 * 0.1 / np.sqrt(plain_episodes))
    assert near(rho, result.failure_rate, result.failure_interval, 0.06 * rho)
    assert result.failure_interval[1] < 1.3 * rho
    assert result.metrics["luck squared"] == pytest.approx(1, abs=4 * np.sqrt(2 / plain_episodes))
    assert result.warnings == ()
    assert 7950 < result.calls <= result.steps <= 8000


def test_the_weighted_batch_agrees_with_a_plain_gymnasium_loop():
    env = noisy("InvertedPendulum-v4", 25)
    result = evaluate(lean, env, 0.05, 1500, seed=0, workers=1)
    returns, falls = np.zeros(1000), np.zeros(1000)
    for seed in range(1000):
        (observation, _), ended = env.reset(seed=seed), False
        while not (falls[seed] or ended):
            observation, reward, falls[seed], ended, _ = env.step(lean(observation))
            returns[seed] += reward
    assert 0.01 < falls.mean() < 0.99
    for plain, estimate, (low, high) in (
        (returns, result.mean, result.mean_interval),
        (falls, result.failure_rate, result.failure_interval),
    ):
        assert abs(estimate - plain.mean()) < 4 * np.hypot(stats.sem(plain), (high - low) / 4)
        assert (high - low) / 4 < 2 * stats.sem(plain)


def test_a_failure_too_rare_to_count_gets_its_own_search():
    """Without gravity or a push, the pole passes 0.2 only if it starts near that, and fast."""
    env = gym.make("InvertedPendulum-v4", max_episode_steps=1)
    env.unwrapped._reset_noise_scale = 0.193
    agent = CVaRSPSA(env)
    plain = evaluate(agent, env, 1, 100_000, seed=0, importance_sampling=False, workers=1)
    result = evaluate(agent, env, 1, 2000, seed=0, workers=1)
    assert 0 < plain.failure_rate < 0.005
    assert result.calls <= 2000
    widths = [np.ptp(found.failure_interval) for found in (plain, result)]
    assert abs(result.failure_rate - plain.failure_rate) < np.hypot(*widths)
    assert widths[1] < widths[0] * np.sqrt(100_000 / 2000) / 2


def test_truncation_is_no_failure_and_the_last_reward_counts():
    result = evaluate(lambda _: np.zeros(2), gym.wrappers.TimeLimit(Echo(), 7), 0.5, 100, seed=0)
    assert (result.mean, result.cvar, result.steps, result.failure_rate) == (7, 7, 707, 0)
    assert result.failure_interval == pytest.approx(stats.binomtest(0, 100).proportion_ci())


def test_the_user_defines_failure():
    def rate(failure):
        return evaluate(lambda _: 0, "CartPole-v1", 1, 30, seed=0, failure=failure).failure_rate

    assert [rate(None), rate("never"), rate(lambda seen, *_: seen[0] < -2)] == [1, 0, 0]
    assert rate(lambda seen, terminated, info: not terminated) == 1


def test_termination_that_looks_like_success_is_questioned():
    env = gym.make("MountainCar-v0", max_episode_steps=118)
    result = evaluate(
        lambda seen: 2 * int(seen[1] > 0), env, 1, 60, 0, failure=lambda _, ended, __: ended
    )
    assert "termination is success" in result.warnings[-1]


def test_a_recurrent_policy_gets_each_episode_s_own_state():
    class Counter:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert deterministic
            assert episode_start[0] == (state is None)
            counts.append((state or 0) + 1)
            return np.zeros(2), counts[-1]

    counts = []
    evaluate(Counter(), lambda: gym.wrappers.TimeLimit(Echo(), 3), 1, 20, seed=0)
    assert sorted(counts) == [1] * 21 + [2] * 21 + [3] * 21  # the worst episode runs twice


def test_too_few_episodes_warn():
    assert "too small" in evaluate(stake, Bet, 0.001, 200, seed=0).warnings[0]


def test_the_rate_s_interval_is_clopper_pearson_s_for_equal_weights():
    result = evaluate(stake, lambda: Bet(ruin=-2), 1, 500, seed=0)
    exact = stats.binomtest(result.sample.failed.sum(), 500)
    assert result.failure_rate == exact.statistic > 0
    assert result.failure_interval == pytest.approx(exact.proportion_ci())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho": -1}, "rho .* got -1"),
        ({"episodes": 0}, "episodes .* got 0"),
        ({"policy": 3}, "got int"),
        ({"policy": "agent.npz"}, "no agent at agent.npz"),
        ({"policy": lambda _: [np.nan]}, r"returned \[nan\]"),
        ({"policy": lambda _: [1, 2]}, r"shape \(1,\)"),
        ({"policy": CVaRSPSA(Echo)}, "observation_space"),
        ({"deterministic": False}, "cannot apply"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"policy": stake, "env": Bet, **change})


class Cliff(BatchEnv):
    """One step pays ``-z[0]``, less 1,000 if ``z[1]`` passes 4: the pay gives no hint of that."""

    capacity = 10_000

    def __init__(self):
        self.scenario = {"z": 2}

    def reset(self, scenarios, seeds):
        self.z = scenarios
        return np.ones((len(seeds), 1))

    def step(self, ids, actions):
        fell, ended = self.margin() < 0, np.ones(len(ids), bool)
        return Step(actions, -self.z[:, 0] - 1000 * fell, ended, ~ended, fell, ~ended)

    def margin(self):
        return 4 - self.z[:, 1]


class Cliffs(Bet):
    def make_batch(self, threads):
        return Cliff()


@pytest.mark.parametrize("seed", range(4))
def test_falls_that_the_return_does_not_foretell_are_in_the_cvar(seed):
    rho, fall = 1e-3, stats.norm.sf(4)
    truth = -(1000 * fall + (1 - fall) * stats.norm.pdf(stats.norm.isf((rho - fall) / (1 - fall))))
    result = evaluate(stake, Cliffs, rho, 4000, seed=seed)
    plain_error = 1000 * np.sqrt(fall / result.calls) / rho
    assert near(truth / rho, result.cvar, result.cvar_interval, plain_error / 10)
    z = result.sample.scenarios
    assert result.sample.returns == pytest.approx(-z[:, 0] - 1000 * (z[:, 1] > 4))


def test_a_failure_rate_from_few_failures_warns():
    result = evaluate(stake, lambda: Bet(ruin=-2.5), 0.5, 900, seed=0)
    assert 0 < result.sample.failed.sum() < 10
    assert "failure rate rests on" in result.warnings[-1]
