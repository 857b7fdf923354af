"""RL Zoo folders: written as the Zoo writes them, and published ones."""

from collections import OrderedDict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from models import assert_agree, swing, trained
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from rsrl.agents import evaluate
from rsrl.policies.loading import load_policy
from rsrl.risk import InputError

yaml = pytest.importorskip("yaml")
PUBLISHED = Path(__file__).parents[4] / "shared" / "data" / "zoo"
CLOCK = "sb3_contrib.common.wrappers.TimeFeatureWrapper"


def pendulum(**arguments):
    return gym.make("Pendulum-v1", **arguments)


def short(env):
    return gym.wrappers.TimeLimit(env, 6)


class Remembers(gym.Wrapper):
    """Acts twice, and shows the last two observations and then the last two actions."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-8, 8, (8,))

    def reset(self, **arguments):
        self.last = self.env.reset(**arguments)[0], np.zeros(1)
        return np.r_[0, 0, 0, self.last[0], 0, 0].astype(np.float32), {}

    def step(self, action):
        first, (seen, second, *rest) = self.env.step(action)[1], self.env.step(action)
        (older, acted), self.last = self.last, (seen, action)
        return np.r_[older, seen, acted, action].astype(np.float32), first + second, *rest


class Smooths(gym.Wrapper):
    def reset(self, **arguments):
        self.action = 0
        return self.env.reset(**arguments)

    def step(self, action):
        self.action += (action - self.action) / 4
        return self.env.step(self.action)


class Blind(gym.ObservationWrapper):
    def observation(self, seen):
        return seen * np.float32([1, 1, 0])


def write(root, wrapper=None, hub=False, env_id="Pendulum-v1", env_kwargs=None, **config):
    """Train under the wrappers, and save in one of the Zoo's two layouts."""
    env = make_vec_env(lambda: short(pendulum()), 1, wrapper_class=wrapper)
    env = VecNormalize(env) if config.get("normalize") else env
    env = VecFrameStack(env, config["frame_stack"]) if "frame_stack" in config else env
    model, folder = trained("PPO", env), root / f"{env_id}_1"
    inner = folder if hub else folder / env_id
    inner.mkdir(parents=True)
    model.save(folder / (f"ppo-{env_id}.zip" if hub else f"{env_id}.zip"))
    (folder / ("train_eval_metrics.zip" if hub else "best_model.zip")).write_bytes(b"other")
    args = {"algo": "ppo", "env": env_id, "env_kwargs": env_kwargs}
    for name, settings in (("config.yml", config | {"policy": Path}), ("args.yml", args)):
        (inner / name).write_text(yaml.dump(OrderedDict(settings)))
    if config.get("normalize"):
        model.get_vec_normalize_env().save(inner / f"vec{'_' * hub}normalize.pkl")
    return folder, model, env


@pytest.mark.parametrize(
    "recipe",
    [
        {"normalize": "dict(norm_obs=True, norm_reward=False)", "frame_stack": 2, "hub": True},
        {"normalize": True, "wrapper": Blind, "env_id": "PendulumNoVel-v1"},
        {
            "normalize": True,
            "frame_stack": 2,
            "wrapper": TimeFeatureWrapper,
            "env_wrapper": [{"gym.wrappers.TimeLimit": {"max_episode_steps": 6}}, CLOCK],
        },
        {
            "wrapper": Remembers,
            "env_wrapper": [
                {"utils.wrappers.FrameSkip": {"skip": 2}},
                "rl_zoo3.wrappers.DelayedRewardWrapper",
                {"rl_zoo3.wrappers.HistoryWrapper": {"horizon": 2}},
            ],
        },
        {
            "wrapper": Smooths,
            "env_wrapper": {"rl_zoo3.wrappers.ActionSmoothingWrapper": {"smoothing_coef": 0.75}},
        },
    ],
    ids=["hub", "no velocities", "clock", "history", "smoothing"],
)
def test_a_folder_s_wrappers_are_repeated(recipe, tmp_path):
    folder, model, env = write(tmp_path, **recipe)
    given = swing()
    loaded = load_policy(folder, given)
    assert loaded.warnings == ()
    assert_agree(loaded.policy, lambda: loaded.wrap(swing()), model, env)
    assert given.observation_space.shape == (3,)


def test_a_shorter_audit_keeps_the_clock_of_training(tmp_path):
    def clocked(monitor):
        return short(TimeFeatureWrapper(pendulum()))

    folder, model, env = write(tmp_path, clocked, env_wrapper=CLOCK)
    assert_agree(load_policy(folder, swing()).policy, swing, model, env)


def test_the_environment_is_compared_with_that_of_training(tmp_path):
    folder, *_ = write(tmp_path, env_id="Other-v0", env_kwargs={"g": 3.0, "render_mode": "human"})
    with pytest.raises(InputError, match=r"\{'g': 3\.0\}.*--set env_args\.g="):
        load_policy(folder, pendulum())
    assert load_policy(folder, pendulum(g=3.0)).warnings == (
        "the agent trained on Other-v0, and this environment is Pendulum-v1",
    )
    assert "other env_kwargs" in load_policy(folder, pendulum(g=5.0)).warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("vecnormalize.pkl", None, "no vecnormalize.pkl in .*Pendulum-v1"),
        ("vecnormalize.pkl", "\x80", "vecnormalize.pkl is damaged"),
        ("config.yml", "frame_stack: 2", r"shape \(6,\)"),
        ("config.yml", None, "lacks config.yml"),
        ("config.yml", "", "config.yml is damaged"),
        ("config.yml", "a: [", "config.yml is damaged"),
        ("config.yml", "frame_stack: two", "frame_stack must be a whole number"),
        ("config.yml", "env_wrapper: os.system", "os.system.*--allow-pickle"),
        ("config.yml", "env_wrapper: gymnasium.wrappers.Lost", "Lost, which cannot be imported"),
        ("config.yml", "vec_env_wrapper: mine.Wrapper", "mine.Wrapper cannot be repeated"),
        ("config.yml", f"env_wrapper: {CLOCK}\nnormalize: true", r"for shape \(3,\), not \(4,\)"),
    ],
)
def test_what_a_folder_lacks_is_named(name, content, cause, tmp_path):
    folder, *_ = write(tmp_path, normalize=True)
    path = folder / "Pendulum-v1" / name
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(InputError, match=cause):
        load_policy(folder, swing())


@pytest.mark.parametrize(
    ("agent", "env_id", "episodes", "published", "deviation"),
    [
        ("sac/Pendulum-v1_1", "Pendulum-v1", 20, -157, 89),
        ("ppo/LunarLanderContinuous-v2_1", "LunarLanderContinuous-v3", 8, 271, 32),
        ("ppo/BipedalWalker-v3_1", "BipedalWalker-v3", 3, 254, 80),
    ],
)
def test_published_agents_earn_their_returns(agent, env_id, episodes, published, deviation):
    if not PUBLISHED.exists():
        pytest.skip("the published agents are not here")
    if env_id != "Pendulum-v1":
        pytest.importorskip("Box2D")
    policy = load_policy(PUBLISHED / agent, gym.make(env_id)).policy
    mean = evaluate(policy, env_id, 1, episodes, seed=0).mean
    assert mean == pytest.approx(published, abs=3 * deviation / episodes**0.5)
