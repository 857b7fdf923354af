import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.special import ndtri

import rsrl
from rsrl.backends.choice import fast_batch
from rsrl.envs.portfolio import generated_returns

RETURNS = generated_returns(60)


def make(returns=RETURNS, **arguments):
    return gym.make("rsrl/Portfolio-v0", returns=returns, **arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gymnasium_accepts_it():
    check_env(gym.make("rsrl/Portfolio-v0").unwrapped, skip_render_check=True)


def test_rewards_add_up_to_the_log_of_wealth():
    env = make(window=4, periods=10)
    observation, _ = env.reset(options={"start": 7})
    np.testing.assert_array_equal(observation, RETURNS[3:7])
    steps = [env.step(np.array([0.25, 0.0, 0.75]) / 2) for _ in range(10)]
    wealth = np.prod(1 + RETURNS[7:17] @ [0.25, 0, 0.75])
    assert sum(step[1] for step in steps) == pytest.approx(np.log(wealth))
    assert [step[3] for step in steps] == [False] * 9 + [True]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.ones(3))


def test_no_observation_depends_on_the_future():
    changed = np.vstack([RETURNS[:20], RETURNS[20:] + 0.1])
    seen = []
    for env in (make(), make(changed)):
        observations = [env.reset(options={"start": 10})[0]]
        observations += [env.step(np.ones(3))[0] for _ in range(11)]
        seen.append(observations)
    # The eleventh observation chooses the weights for row 20, and only the twelfth shows that row.
    assert [np.array_equal(a, b) for a, b in zip(*seen, strict=True)] == [True] * 11 + [False]


def test_every_start_is_equally_likely():
    starts = make().unwrapped.start_rows(ndtri((np.arange(350) + 0.5) / 350))
    assert np.bincount(starts).tolist() == [0] * 5 + [10] * 35


def test_the_batch_steps_as_the_environment_does():
    rng, env = np.random.default_rng(0), make()
    z, actions = np.array([[-40.0], [0.3], [40.0]]), rng.uniform(-0.8, 1.2, (21, 3, 3))
    batch = fast_batch(env, 1)
    first = batch.reset(z, np.arange(3))
    steps = [batch.step(np.arange(3), action) for action in actions]
    for i in range(3):
        observation, _ = env.reset(options={"scenario": {"start": z[i]}})
        np.testing.assert_array_equal(observation.ravel(), first[i])
        for action, step in zip(actions, steps, strict=True):
            observation, reward, _, truncated, _ = env.step(action[i])
            np.testing.assert_array_equal(observation.ravel(), step.observations[i])
            assert (reward, truncated) == (pytest.approx(step.rewards[i]), step.truncated[i])


def test_the_agent_gives_up_mean_to_avoid_crashes_on_unseen_days():
    def market(seed):
        rng = np.random.default_rng(seed)
        returns = rng.normal([0, 0.004], 0.001, (3000, 2))
        returns[:, 1] -= 0.1 * (rng.random(3000) < 0.02)
        return make(returns, window=1, periods=5)

    mean, tail = (
        rsrl.evaluate(
            rsrl.CVaRSPSA(market(0), rho=rho, warmup=0, anneal=0, seed=0).learn(60_000),
            market(1),
            0.05,
            2000,
            seed=1,
        )
        for rho in (1, 0.05)
    )
    assert mean.mean_interval[0] > tail.mean_interval[1]
    assert tail.cvar > -0.02  # equal weights give about -0.045
    assert mean.cvar < -0.06


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: make("prices.csv"), "read_market"),
        (lambda: make(RETURNS[:, 0]), "shape"),
        (
            lambda: make(np.where(np.isin(RETURNS, RETURNS[4, 1]), np.nan, RETURNS)),
            r"\[4, 1\] is nan",
        ),
        (lambda: make(100 + RETURNS), "look like prices"),
        (lambda: make(window=50), "need 71 rows"),
        (lambda: make().reset(options={"start": 2}), "at least 5"),
        (lambda: make().reset(options={"start": 40}), "at most 39"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(rsrl.InputError, match=words):
        call()
