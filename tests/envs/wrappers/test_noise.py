import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from toys import Echo, Goal

from rsrl import InputError
from rsrl.envs import ActionNoise, ObservationNoise
from rsrl.envs.scenario import declared_scenario


def trace(env, seed, steps=20, options=None):
    """Each step's observation and the action that arrived, side by side."""
    env.reset(seed=seed, options=options)
    results = [env.step(np.ones(2, np.float32)) for _ in range(steps)]
    return np.array([np.append(result[0], result[4]["action"]) for result in results])


def test_white_noise_has_the_asked_law_in_each_dimension_and_is_independent():
    sigmas, n = np.array([0.1, 0.2, 0.3, 0.4, 0.5]), 4000
    env = ActionNoise(ObservationNoise(Echo(), sigmas[:3]), sigmas[3:])
    z = (trace(env, 0, n) - 1) / sigmas
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-3
    lagged = np.hstack([z[1:], z[:-1]])
    assert np.abs(np.corrcoef(lagged.T) - np.eye(10)).max() < 4 / np.sqrt(n)


def test_bias_and_gain_hold_for_an_episode_and_vary_between_them():
    env = ActionNoise(ObservationNoise(Echo(), bias=0.5), gain=0.2)
    episodes = np.array([trace(env, seed, 2) for seed in range(500)])
    assert np.array_equal(episodes[:, 0], episodes[:, 1])
    z = np.hstack([(episodes[:, 0, :3] - 1) / 0.5, np.log(episodes[:, 0, 3:]) / 0.2])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(z.T) - np.eye(5)).max() < 4 / np.sqrt(500)


def test_a_seed_repeats_an_episode_and_no_seed_gives_another():
    env = ActionNoise(ObservationNoise(Echo(), 0.1, 0.1), 0.1, 0.1)
    first, second = trace(env, 3), trace(env, None)
    assert not np.isin(first, second).any()
    assert np.array_equal(first, trace(env, 3))
    assert np.array_equal(second, trace(env, None))


def test_generators_are_independent_of_each_other_and_of_the_environment():
    alone = trace(ObservationNoise(Echo(), 1.0), 0)
    env = ActionNoise(ObservationNoise(Echo(), 1.0), 1.0, 0.1)
    assert np.array_equal(trace(env, 0)[:, :3], alone[:, :3])
    own = env.unwrapped.np_random.standard_normal(100)
    assert np.array_equal(own, np.random.default_rng(0).standard_normal(100))
    assert not np.isclose(own[:, None], alone[0, :3] - 1, atol=1e-6).any()


def test_two_wrappers_of_one_kind_add_their_variances():
    env = ObservationNoise(ObservationNoise(Echo(), 1.0, 1e-9), 1.0, 1e-9)
    assert trace(env, 0, 2000)[:, :3].var() == pytest.approx(2, abs=4 * 2 * np.sqrt(2 / 6000))
    assert declared_scenario(env) == {"observation_bias": 3, "observation_bias_2": 3}


def test_a_given_scenario_is_used_and_leaves_the_white_noise_alone():
    env = ActionNoise(Echo(np.float64), sigma=0.1, gain=0.5)
    low, high = (trace(env, 0, options={"scenario": {"action_gain": [z, 0]}}) for z in (0, 2))
    assert np.allclose((high - low)[:, 3:], [np.e - 1, 0])
    with pytest.raises(InputError, match="has 1 values; pass 2"):
        env.reset(options={"scenario": {"action_gain": [1]}})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dtype_and_spaces_hold_and_no_array_is_changed(dtype):
    inner = Echo(dtype)
    env = ActionNoise(ObservationNoise(inner, [5, 0, 5]), 10.0, 1.0)
    action = np.array([4, -4], dtype)
    env.reset(seed=0)
    for _ in range(50):
        observation, *_, info = env.step(action)
        assert observation.dtype == info["action"].dtype == dtype
        assert observation in env.observation_space
        assert info["action"] in inner.action_space
    assert action.tolist() == [4, -4]
    assert inner.observation.tolist() == [1, 1, 1]
    assert env.observation_space.high.tolist() == [np.inf, 1, np.inf]


def test_dict_observations_get_noise_on_the_named_float_parts():
    clean, _ = Goal().reset(seed=0)
    env = ObservationNoise(Goal(), sigma={"arm": 1.0})
    seen, _ = env.reset(seed=0)
    assert seen in env.observation_space
    assert (seen["goal"], seen["mode"]) == (clean["goal"], 1)
    assert seen["arm"]["x"].all()
    assert ObservationNoise(Goal(), 0.1).reset(seed=0)[0]["goal"] != clean["goal"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", [lambda: gym.make("Pendulum-v1"), Goal])
def test_gymnasium_accepts_the_wrappers(make):
    env = ActionNoise(ObservationNoise(make(), 0.1, 0.1), 0.1, 0.1)
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[0] in env.observation_space


def test_the_spec_rebuilds_the_same_environment():
    env = ActionNoise(ObservationNoise(gym.make("Pendulum-v1"), [0.1, 0.2, 0.3], 0.1), 0.1, 0.2)
    twin = gym.make(env.spec)
    assert np.array_equal(env.reset(seed=1)[0], twin.reset(seed=1)[0])
    assert np.array_equal(env.step(np.ones(1))[0], twin.step(np.ones(1))[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ObservationNoise(Echo(), -0.1), "sigma .* got -0.1"),
        (lambda: ObservationNoise(Echo(), bias=np.nan), "bias .* got nan"),
        (lambda: ObservationNoise(Echo(), [1, 2]), r"shape \(2,\)"),
        (lambda: ObservationNoise(Goal(), {"gaol": 1}), "did you mean 'goal'"),
        (lambda: ObservationNoise(Goal(), {"mode": 1}), "'mode'"),
        (lambda: ObservationNoise(gym.make("FrozenLake-v1"), 0.1), "Discrete"),
        (lambda: ActionNoise(Echo(), gain="big"), "gain .* got 'big'"),
        (lambda: ActionNoise(gym.make("CartPole-v1"), 0.1), "Discrete"),
        (lambda: ActionNoise(Echo(), 0.1).step(np.ones(1)), r"pass \(2,\)"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
