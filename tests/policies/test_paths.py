"""A path goes wherever a policy does, and is as safe there as in a command."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rsrl

models = pytest.importorskip("models")
from models import swing, trained  # noqa: E402
from stable_baselines3.common.torch_layers import FlattenExtractor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize  # noqa: E402


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = trained("PPO", VecNormalize(DummyVecEnv([swing])))
    model.save("ppo")
    model.get_vec_normalize_env().save("vecnormalize.pkl")
    return model


def test_a_zip_acts_as_its_model_with_its_normalisation(model):
    result = rsrl.evaluate("ppo.zip", swing, 1, 10, 0)
    assert result.mean == rsrl.evaluate(model, swing, 1, 10, 0).mean
    for env in (swing(), DummyVecEnv([swing])):
        assert rsrl.compare(Path("ppo.zip"), model, env, 1, 10, 0).mean.difference == 0
    again = rsrl.replay("ppo.zip", swing(), result.worst[0])
    assert again.episode_return == result.worst[0].episode_return


def test_a_base_is_named_by_its_path_in_training_and_in_loading(model):
    agents = [rsrl.CVaRSPSA(swing, seed=0, base_policy=x).learn(100) for x in ("ppo.zip", model)]
    assert np.array_equal(agents[0].parameters, agents[1].parameters)
    agents[0].save("agent.npz")
    loaded, seen = rsrl.CVaRSPSA.load("agent.npz", base_policy="ppo.zip"), np.ones(3, "f")
    assert loaded.predict(seen)[0] == agents[1].predict(seen)[0]


def test_the_wrappers_that_its_files_name_go_around_the_environment(model):
    Path("config.yml").write_text("env_wrapper: {rl_zoo3.wrappers.FrameSkip: {skip: 3}}")
    agent = rsrl.CVaRSPSA(swing, base_policy="ppo.zip")
    for policy in ("ppo.zip", agent):
        assert rsrl.replay(policy, swing, rsrl.evaluate(policy, swing, 1, 2, 0).worst[0]).steps == 2
    with pytest.raises(rsrl.InputError, match="different wrappers"):
        rsrl.compare("ppo.zip", model, swing)


def test_a_run_s_folder_is_its_agent_and_runs_no_module_unasked(model):
    Path("mine.py").write_text("def act(seen): return [0.0]")
    for base in ("ppo.zip", "mine:act"):
        rsrl.Run.start(rsrl.load_task("Pendulum-v1", {"base": base}), Path(base[:3] + "-run"))
    assert rsrl.compare("ppo-run", "ppo.zip", swing, 1, 4, 0).mean.difference == 0
    with pytest.raises(rsrl.InputError, match="allow_import=True"):
        rsrl.evaluate("min-run", swing)


def test_a_zip_that_holds_code_is_refused(tmp_path):
    class Mine(FlattenExtractor):
        pass

    trained("PPO", swing(), network={"features_extractor_class": Mine}).save(tmp_path / "own")
    for call in (rsrl.evaluate, lambda path, env: rsrl.CVaRSPSA(env, base_policy=path)):
        with pytest.raises(rsrl.InputError, match="allow_pickle=True"):
            call(tmp_path / "own.zip", gym.make("Pendulum-v1"))
