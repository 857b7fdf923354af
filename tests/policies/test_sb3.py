"""Real Stable-Baselines3 models, audited and hardened; and our agent in its tools."""

import gymnasium as gym
import numpy as np
import pytest
from models import levers
from toys import Goal, noisy

from rsrl.agents import CVaRSPSA, PolicyAdapter, compare, evaluate, replay
from rsrl.risk import InputError

sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
torch = pytest.importorskip("torch")
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize  # noqa: E402


def swing():
    return noisy("Pendulum-v1", 6)


def louder(model):
    """An untrained policy's actions are nearly zero, and would hide a mistake."""
    model.policy.action_net.weight.data *= 100
    return model


def theirs(model, env, seed):
    """The return of one episode, by Stable-Baselines3's own loop."""
    env.seed(seed)
    return evaluate_policy(model, env, 1, warn=False)[0]


def white():
    return gym.make("Pendulum-v1", max_episode_steps=6)


def assert_agree(policy, model, env, make=white):
    result = evaluate(policy, make, 1, 20, seed=0)
    assert len(result.worst) == 10
    for episode in result.worst[:3]:
        assert theirs(model, env, episode.seed) == pytest.approx(episode.episode_return, abs=1e-4)
        assert replay(policy, make, episode).episode_return == episode.episode_return
    return result


@pytest.fixture(scope="module")
def normalised():
    env = VecNormalize(make_vec_env(white, 2, seed=0))
    model = sb3.PPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(64)
    env.training = False
    return louder(model), env


@pytest.mark.parametrize("kind", ["PPO", "SAC", "DQN", "RecurrentPPO", "Dict"])
def test_an_audit_sees_what_evaluate_policy_sees(kind):
    class Flat(gym.ObservationWrapper):  # SB3 takes no nested Dict
        def __init__(self):
            super().__init__(Goal())
            self.observation_space = gym.spaces.Dict(
                {key: Goal.observation_space[key] for key in ("goal", "mode")}
            )

        def observation(self, seen):
            return {"goal": seen["goal"], "mode": seen["mode"]}

    make = {"DQN": lambda: gym.make("CartPole-v1"), "Dict": Flat}.get(kind, white)
    env = make_vec_env(make, 1)
    model = {
        "PPO": lambda: louder(sb3.PPO("MlpPolicy", env, seed=0)),
        "SAC": lambda: sb3.SAC("MlpPolicy", env, buffer_size=1, seed=0),
        "DQN": lambda: sb3.DQN("MlpPolicy", env, buffer_size=1, seed=0),
        "RecurrentPPO": lambda: louder(contrib.RecurrentPPO("MlpLstmPolicy", env, seed=0)),
        "Dict": lambda: louder(sb3.PPO("MultiInputPolicy", env, seed=0)),
    }[kind]()
    assert_agree(model, model, env, make)


def test_vec_normalize_is_found_applied_and_left_alone(normalised, tmp_path):
    model, env = normalised
    single = VecNormalize(make_vec_env(white, 1), training=False)
    single.obs_rms, before = env.obs_rms, env.obs_rms.mean.copy()
    result = assert_agree(model, model, single)
    assert evaluate(PolicyAdapter(model, normalize=False), white, 1, 20, seed=0).mean != result.mean

    model.save(tmp_path / "model")
    loaded = sb3.PPO.load(tmp_path / "model")
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate(loaded, white)
    assert evaluate(PolicyAdapter(loaded, normalize=env), white, 1, 20, seed=0) == result
    assert evaluate(loaded, env, 1, 20, seed=0) == result
    assert np.array_equal(env.obs_rms.mean, before)
    with pytest.raises(InputError, match=r"env\.venv"):
        CVaRSPSA(env, base_policy=model)


def test_drawn_actions_follow_the_seed_and_leave_the_global_generators_alone(normalised):
    model, _ = normalised
    before = torch.get_rng_state(), np.random.get_state()  # noqa: NPY002
    result = evaluate(model, swing, 1, 10, seed=0, deterministic=False)
    assert torch.equal(torch.get_rng_state(), before[0])
    np.testing.assert_equal(np.random.get_state(), before[1])  # noqa: NPY002
    assert result.mean != evaluate(model, swing, 1, 10, seed=0).mean
    assert replay(model, swing, result.worst[2]).episode_return == result.worst[2].episode_return


def test_a_recurrent_base_keeps_its_memory_in_evaluate_policy():
    env = make_vec_env(white, 3)
    model = louder(contrib.RecurrentPPO("MlpLstmPolicy", env, seed=0))
    returns = []
    for policy in (model, CVaRSPSA(white, base_policy=model)):
        env.seed(0)
        returns.append(evaluate_policy(policy, env, 9, return_episode_rewards=True)[0])
    assert returns[0] == returns[1]


def test_the_agent_trains_on_a_vec_env_and_runs_in_evaluate_policy():
    env = make_vec_env(white, 1)
    agent = CVaRSPSA(make_vec_env(white, 3), seed=0).learn(1000)
    assert np.array_equal(agent.parameters, CVaRSPSA(white, seed=0).learn(1000).parameters)
    assert_agree(agent, agent, env)


def test_ppo_is_trained_hardened_saved_and_loaded(tmp_path):
    def make():
        return noisy("InvertedPendulum-v4", 50)

    env = VecNormalize(make_vec_env(make, 8, seed=0))
    model = sb3.PPO("MlpPolicy", env, n_steps=128, batch_size=256, seed=0).learn(2048)
    agent = CVaRSPSA(make, rho=0.1, seed=0, base_policy=model, workers=1)
    observation = make().reset(seed=0)[0]
    start = model.predict(env.normalize_obs(observation), deterministic=True)[0]
    assert agent.predict(observation)[0] == start
    agent.learn(100_000).save(tmp_path / "agent.npz")
    with pytest.raises(InputError, match="does not act as it did"):
        CVaRSPSA.load(tmp_path / "agent.npz", base_policy=PolicyAdapter(model, normalize=False))
    agent = CVaRSPSA.load(tmp_path / "agent.npz", base_policy=model)
    falls = compare(model, agent, make, 0.2, 300, seed=0, workers=1).failure_rate
    assert falls.interval[1] < 0
    assert falls.second < falls.first / 3


def test_what_cannot_be_audited_faithfully_is_refused(normalised):
    model, env = normalised
    with pytest.raises(InputError, match=r"normalisation is for shape \(3,\), not \(4,\)"):
        evaluate(model, "InvertedPendulum-v4")
    with pytest.raises(InputError, match="wrappers that the model trained under"):
        evaluate(model, VecFrameStack(env, 2))
    with pytest.raises(InputError, match="action masks"):
        evaluate(contrib.MaskablePPO("MlpPolicy", "CartPole-v1"), "CartPole-v1")


@pytest.mark.parametrize("kind", ["DQN", "SAC"])
def test_exploration_follows_the_seed(kind):
    env = gym.make("CartPole-v1" if kind == "DQN" else "Pendulum-v1", max_episode_steps=8)
    options = {"use_sde": True} if kind == "SAC" else {}
    model = getattr(sb3, kind)("MlpPolicy", env, buffer_size=1, seed=0, **options)
    model.exploration_rate = 0.5 * (kind == "DQN")
    episodes = evaluate(model, env, 1, 3, seed=0, deterministic=False).worst
    calm = evaluate(model, env, 1, 3, seed=0).worst
    drawn, again, usual = (
        [replay(model, env, x).actions.tolist() for x in each]
        for each in (episodes, episodes, calm)
    )
    assert drawn == again
    assert sorted(drawn) != sorted(usual)


def test_a_residual_on_a_masked_model_makes_no_forbidden_choice():
    class Strict(gym.Wrapper):
        def step(self, action):
            assert self.unwrapped.allowed[action]
            return super().step(action)

    model = contrib.MaskablePPO("MlpPolicy", levers(), seed=0)
    agent = CVaRSPSA(lambda: Strict(levers()), rho=1, seed=0, base_policy=model).learn(600)
    assert agent.parameters.any()
    evaluate(agent, Strict(levers()), 1, 5)
    assert agent.predict(np.ones(3), action_masks=np.arange(4) == 2)[0] == 2
