"""An environment is used as it is now, in every member of a vector, or else refused by name."""

import sys

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from toys import Echo

from rsrl.agents import CVaRSPSA, evaluate
from rsrl.backends.choice import fast_batch
from rsrl.envs import ActionNoise
from rsrl.risk import InputError

modern = pytest.mark.skipif(gym.__version__ < "1", reason="needs Gymnasium 1")


def cart():
    return gym.make("InvertedPendulum-v4", max_episode_steps=12)


def heavy(env):
    env.unwrapped.model.opt.gravity[2] -= 90


def louder(env):
    env.sigma[:] = 2


def shorter(env):
    env.unwrapped.frame_skip = 1


def by_hand(act, env, episode):
    seen, total, ended = env.reset(seed=episode.seed)[0], 0.0, False
    while not ended:
        seen, reward, terminated, truncated, _ = env.step(act(seen))
        total, ended = total + reward, terminated or truncated
    return total


@pytest.mark.parametrize("when", ["between calls", "in the callback"])
@pytest.mark.parametrize("change", [heavy, louder, shorter])
def test_a_change_during_training_is_as_good_as_a_new_environment(change, when, tmp_path):
    env, fresh = (ActionNoise(cart(), 0.5) for _ in range(2))
    change(fresh)
    agent = CVaRSPSA(env, rho=1, seed=0, workers=1)

    def turn(_):
        if (tmp_path / "agent.npz").exists():
            return False
        agent.save(tmp_path / "agent.npz")
        change(env)

    if when == "between calls":
        turn(agent.learn(1))
    agent.learn(1000, turn)
    anew, stale = (
        CVaRSPSA.load(tmp_path / "agent.npz", x, workers=1).learn(1, turn).parameters
        for x in (fresh, ActionNoise(cart(), 0.5))
    )
    assert np.array_equal(agent.parameters, anew)
    assert not np.array_equal(stale, anew)


def test_a_python_callback_acts_in_an_audit(monkeypatch):
    def wind(model, data):
        data.qfrc_passive[1] += 30

    env = cart()
    calm = evaluate(lambda _: [0], env, 1, 4, seed=0)
    for module in ("mujoco.batch", "rsrl.backends.mujoco_batch"):  # as in a first audit
        monkeypatch.delitem(sys.modules, module)
    mujoco.set_mjcb_passive(wind)
    try:
        windy = evaluate(lambda _: [0], env, 1, 4, seed=0)
        assert windy.worst[0].episode_return == by_hand(lambda _: [0], env, windy.worst[0])
    finally:
        mujoco.set_mjcb_passive(None)
    assert windy.mean < calm.mean


def test_sleep_or_a_patched_class_leaves_the_fast_back_end(monkeypatch):
    env = cart()
    assert fast_batch(env, 1)
    env.unwrapped.model.opt.enableflags |= int(mujoco.mjtEnableBit.mjENBL_SLEEP)
    assert fast_batch(env, 1) is None
    monkeypatch.setattr(type(env.unwrapped), "_get_obs", lambda self: np.zeros(4))
    assert fast_batch(cart(), 1) is None


class Overtime(gym.Wrapper):
    """Goes on to the tenth step, whatever is inside it."""

    def reset(self, **arguments):
        self.steps = 0
        return super().reset(**arguments)

    def step(self, action):
        self.steps += 1
        return *super().step(action)[:3], self.steps == 10, {}


def test_every_time_limit_counts_as_it_does_by_hand():
    limit = gym.wrappers.TimeLimit
    lengths = {3: limit(limit(Echo(), 3), 7), 4: limit(limit(Echo(), 7), 4)}
    lengths |= {10: Overtime(limit(Echo(), 3)), 6: limit(Overtime(limit(Echo(), 3)), 6)}
    for steps, env in lengths.items():
        assert evaluate(lambda _: [0, 0], env, 1, 2, seed=0).mean == steps


@pytest.mark.parametrize("change", [heavy, louder, shorter])
def test_members_that_differ_are_refused_at_once_or_when_they_come_to(change):
    vector = gym.vector.SyncVectorEnv([lambda: ActionNoise(cart(), 0.5)] * 2)
    agent = CVaRSPSA(vector, rho=1, seed=0, workers=1).learn(1)
    change(vector.envs[1])
    for call in (lambda: evaluate(lambda _: [0], vector), lambda: agent.learn(1)):
        with pytest.raises(InputError, match=r"differ from each other in (model|sigma|frame_skip)"):
            call()


class Secretive(gym.Wrapper):
    _bonus = 0

    def harden(self):
        self._bonus = -1

    def step(self, action):
        seen, reward, *rest = super().step(action)
        return seen, reward + self._bonus, *rest


@modern
def test_a_change_in_another_process_is_refused():
    vector = gym.make_vec("Pendulum-v1", 1, "async", wrappers=[Secretive], max_episode_steps=3)
    try:
        agent = CVaRSPSA(vector, rho=1, seed=0).learn(1)
        vector.set_attr("g", 3.0)
        with pytest.raises(InputError, match="differ in g"):
            agent.learn(1)
        vector.set_attr("g", 10.0)
        agent.learn(1)
        vector.call("harden")
        with pytest.raises(InputError, match="step in another way"):
            evaluate(lambda _: [0], vector)
    finally:
        vector.close()


@modern
@pytest.mark.parametrize("name", ["gravity", "max_episode_steps"])
def test_a_changed_native_vector_is_refused(name):
    vector = gym.make_vec("CartPole-v1", 2, "vector_entry_point")
    setattr(vector, name, 20)
    with pytest.raises(InputError, match="the one that their id makes"):
        evaluate(lambda _: 0, vector)


def test_gymnasium_s_normalisation_is_held_and_left_as_it_was():
    def make():
        return gym.wrappers.NormalizeObservation(gym.make("Pendulum-v1", max_episode_steps=4))

    env, plain = make(), make().env
    with pytest.raises(InputError, match="no statistics yet"):
        evaluate(lambda seen: seen[:1], env)
    for seed in range(5):
        env.reset(seed=seed)
    fitted = dict(vars(env.obs_rms))

    def act(seen):
        return ((seen - fitted["mean"]) / np.sqrt(fitted["var"] + 1e-8))[:1]

    worst = evaluate(lambda seen: seen[:1], env, 1, 20, seed=0).worst[0]
    assert worst.episode_return == pytest.approx(by_hand(act, plain, worst), rel=1e-5)
    np.testing.assert_equal(vars(env.obs_rms), fitted)
