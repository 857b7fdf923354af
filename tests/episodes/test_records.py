import json
from dataclasses import asdict

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Bet, Parts, noisy

from rsrl.agents import CVaRSPSA, Episode, evaluate, replay
from rsrl.explain.drivers import find_drivers
from rsrl.risk import InputError


def push(observation):
    return np.ones(1)


def test_a_plain_record_replays_in_a_plain_gymnasium_loop():
    def make():
        return noisy("Pendulum-v1", 3)

    result = evaluate(push, make, 0.01, 500, seed=0)
    assert [x.episode_return for x in result.worst] == sorted(
        x.episode_return for x in result.worst
    )
    assert result.worst[0].episode_return <= result.sample.returns.min()
    episode, env = result.worst[3], make()
    seen = [env.reset(seed=episode.seed, options={"scenario": episode.scenario})[0]]
    steps = [env.step(np.ones(1, np.float32)) for _ in range(3)]
    path = replay(push, make, Episode(**json.loads(json.dumps(asdict(episode)))))
    assert path.episode_return == episode.episode_return == sum(path.rewards)
    assert path.rewards.tolist() == [step[1] for step in steps]
    assert np.array_equal(path.observations, seen + [step[0] for step in steps])
    assert (path.steps, path.actions.tolist()) == (3, [[1]] * 3)


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_batched_robot_s_records_replay_to_the_last_bit(deterministic):
    env = noisy("Hopper-v4", 30)
    agent = CVaRSPSA(env, seed=0, policy="gaussian", workers=1).learn(1)
    result = evaluate(agent, env, 0.5, 60, seed=0, deterministic=deterministic, workers=1)
    assert len(result.worst) == 10
    for episode in result.worst:
        path = replay(agent, env, episode)
        assert (path.episode_return, path.failed) == (episode.episode_return, episode.failed)


def test_failures_are_recorded_even_if_they_return_most():
    result = evaluate(lambda _: [-1.0], lambda: Bet(ruin=-1), 0.2, 300, seed=0)
    assert [x.failed for x in result.worst] == [False] * 10
    assert [x.scenario["luck"][0] < -1 for x in result.failures] == [True] * 10


def test_a_record_from_elsewhere_is_refused():
    episode = evaluate(push, Bet, 1, 5, seed=0).worst[0]
    with pytest.raises(InputError, match=r"has the parts \{'luck': 1\}"):
        replay(push, Parts, episode)
    with pytest.raises(InputError, match=r"result\.worst\[0\]"):
        replay(push, Bet, 7)


def test_memory_that_leaks_between_episodes_is_exposed():
    calls = []

    def integrating(observation):
        calls.append(1)
        return [len(calls) / 100]

    class Unseeded(Bet):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, np.random.default_rng().random(), *rest

    assert evaluate(push, Bet, 1, 50, seed=0).warnings == ()
    for policy, env in ((integrating, Bet), (push, Unseeded)):
        assert "when it was run again" in evaluate(policy, env, 1, 50, seed=0).warnings[0]


@pytest.mark.parametrize(("rho", "sampling"), [(1e-4, "importance"), (0.2, "plain")])
def test_drivers_have_the_shares_of_a_linear_return_s_variance(rho, sampling):
    result = evaluate(push, Parts, rho, 8000, seed=0)
    assert result.sampling == sampling
    assert [x.name for x in result.drivers] == ["wind", "load"]
    depth = stats.norm.pdf(stats.norm.isf(rho)) / rho
    assert result.ess > 300
    error = 4 / np.sqrt(result.ess)
    wind, load = result.drivers
    assert (*wind.shift, *load.shift) == pytest.approx(-depth * np.array([0.8, 0, 0.6]), abs=error)
    assert wind.share == pytest.approx(0.64, abs=error / depth)
    assert load.distance == pytest.approx(0.6 * depth, abs=error)


def test_failures_have_drivers_of_their_own_even_on_both_sides():
    result = evaluate(push, Parts, 0.2, 4000, seed=0)
    (tilt,) = result.failure_drivers
    assert (tilt.name, tilt.share) == ("tilt", 1)
    assert abs(tilt.shift[0]) < 4 * 2.4 / np.sqrt(4000 * result.failure_rate)


def test_noise_is_not_named_as_a_driver():
    rng = np.random.default_rng(0)
    for count in rng.integers(5, 500, 300):
        z, weights = rng.standard_normal((count, 101)), rng.exponential(size=count)
        assert find_drivers({"one": 1, "many": 100}, z, weights) == ()
    assert evaluate(lambda _: 0, gym.make("CartPole-v1"), 0.5, 20, seed=0).drivers == ()
