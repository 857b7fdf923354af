"""`TailEvalCallback` keeps the model with the best tail, and leaves training as it was."""

import gymnasium as gym
import numpy as np
import pytest

import rsrl

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.callbacks import StopTrainingOnNoModelImprovement  # noqa: E402
from stable_baselines3.common.logger import configure  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402


class Bet(gym.Env):
    """A larger stake has a better mean, and a worse tail."""

    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Box(0, 9, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([5 + self.np_random.random()]), {}

    def step(self, action):
        gain = float(action[0] * self.np_random.normal(1, 1))
        return np.zeros(1, np.float32), gain, True, False, {"failure": gain < -0.3}


def learner():
    env = VecNormalize(DummyVecEnv([Bet]))
    return sb3.PPO("MlpPolicy", env, n_steps=64, learning_rate=0.01, n_epochs=2, seed=0)


def test_the_best_tail_is_kept_and_not_the_best_mean(tmp_path):
    paths = {"best_model_save_path": tmp_path / "best", "log_path": tmp_path}
    callback = rsrl.sb3.TailEvalCallback(Bet, rho=0.1, eval_freq=128, **paths)
    model = learner()
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(512, callback)
    log = np.load(tmp_path / "evaluations.npz")
    assert log["timesteps"].tolist() == [128, 256, 384, 512]
    assert log["cvar"].argmax() < log["mean_reward"].argmax()
    kept = rsrl.evaluate(tmp_path / "best", Bet, 0.1, 100, 0, importance_sampling=False)
    assert kept.cvar == callback.best_cvar == log["cvar"].max()
    assert {"eval/cvar", "eval/failure_rate"} <= set(
        (tmp_path / "progress.csv").read_text().split()[0].split(",")
    )
    assert np.array_equal(
        model.policy.parameters_to_vector(), learner().learn(512).policy.parameters_to_vector()
    )


def test_the_library_s_callbacks_can_stop_training():
    stop = StopTrainingOnNoModelImprovement(max_no_improvement_evals=1)
    callback = rsrl.sb3.TailEvalCallback(Bet, rho=0.5, eval_freq=1, callback_after_eval=stop)
    assert learner().learn(64, callback).num_timesteps < 10


def test_the_training_instance_is_refused():
    model = learner()
    with pytest.raises(rsrl.InputError, match="the model trains on"):
        model.learn(1, rsrl.sb3.TailEvalCallback(model.get_env()))
