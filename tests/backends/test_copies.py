"""An instance is copied where nothing can tell, and otherwise runs every episode itself."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from toys import Bet, noisy

import rsrl
from rsrl.backends.copies import faithful, unnoticed


def path(env, seed=3):
    env.reset(seed=seed)
    env.action_space.seed(0)
    return [env.step(env.action_space.sample())[0].tolist() for _ in range(7)]


def lean(observation):
    return np.clip(-observation[2:], -2, 2)


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)


def heavy(core):
    core.model.body_mass[:] *= 3


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("Pendulum-v1", lambda core: setattr(core, "g", 3.0)),
        ("Hopper-v4", heavy),
        ("LunarLander", lambda core: setattr(core, "enable_wind", True)),
    ],
)
def test_a_copy_has_the_changes_made_to_the_instance(name, change):
    if name == "LunarLander":
        pytest.importorskip("Box2D")
        if gym.__version__ < "1":
            pytest.skip("its wind is drawn from NumPy's own generator")
        name += "-v3"
    env = gym.make(name)
    stock = path(env)
    change(env.unwrapped)
    assert path(unnoticed(env, None, None)()) == path(env) != stock


def test_copies_do_not_share_the_draws_of_a_generator_that_no_reset_seeds():
    env = Bet()
    env.rare = np.random.default_rng(0)
    copy = faithful(env, None, None)
    assert copy().rare.random() != copy().rare.random()


def test_a_user_s_wrapper_and_a_recorder_see_every_episode():
    agent = rsrl.CVaRSPSA("CartPole-v1", seed=0)
    counting = Counting(gym.make("CartPole-v1"))
    assert rsrl.evaluate(agent, counting, 0.5, 40, 0).steps == counting.steps
    recording = gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"))
    assert rsrl.evaluate(agent, recording, 0.5, 40, 0).steps == sum(recording.length_queue)


def test_a_rule_that_reads_the_instance_sees_every_episode():
    env, agent = gym.make("Pendulum-v1", max_episode_steps=9), rsrl.CVaRSPSA("Pendulum-v1")
    rules = lambda *_: env.unwrapped.state[1] > 3, lambda seen, *_: seen[2] > 3
    reads, sees = (rsrl.evaluate(agent, env, 0.5, 60, 0, failure=x).failure_rate for x in rules)
    assert 0 < reads == sees < 1


def test_workers_run_an_instance_as_it_is():
    env = Counting(noisy("Pendulum-v1", 10))
    env.unwrapped.g = 3.0
    options = {"episodes": 1000, "seed": 0, "failure": lambda seen, *_: seen[2] > 2.2}
    one, two = (rsrl.evaluate(lean, env, workers=n, **options) for n in (1, 2))
    assert (one.cvar, one.failure_interval, one.steps) == (
        two.cvar,
        two.failure_interval,
        two.steps,
    )
    assert one.worst == two.worst


def test_workers_refuse_an_instance_that_copies_cannot_stand_in_for():
    env, locked, viewing = (Counting(gym.make("Pendulum-v1")) for _ in range(3))
    locked.lock, viewing.view = threading.Lock(), np.frombuffer(memoryview(bytearray(8)))
    unseeded = gym.wrappers.TransformReward(env, lambda _: np.random.rand())  # noqa: NPY002
    for reason, given in [
        ("RecordEpisodeStatistics", gym.wrappers.RecordEpisodeStatistics(env)),
        ("cannot pickle", locked),
        ("a view", viewing),
        ("do not follow from their seeds", unseeded),
    ]:
        with pytest.raises(rsrl.InputError, match=f"workers=2 needs .*{reason}.* not an instance"):
            rsrl.evaluate(lean, given, 0.5, 4, workers=2)


def test_an_instance_that_a_function_may_read_runs_every_episode_despite_workers():
    env = Counting(gym.make("Pendulum-v1", max_episode_steps=5))
    env.log = log = []
    for reason, policy, failure in [
        ("the policy may read", lambda _: env.unwrapped.state[1:], None),
        ("failure or margin may read", lean, lambda *_: env.steps < 0),
        ("failure or margin may read", lean, lambda *_: len(log) > 5),
    ]:
        env.steps = 0
        result = rsrl.evaluate(policy, env, 0.5, 4, workers=2, failure=failure)
        assert 0 < result.steps <= env.steps
        assert reason in result.backend_reason


def test_copies_take_up_a_change_that_a_callback_makes():
    def learnt(wrap, growth):
        env = wrap(gym.make("Pendulum-v1", max_episode_steps=5))

        def change(_):
            env.unwrapped.g += growth

        return rsrl.CVaRSPSA(env, 1, seed=0).learn(700, change).parameters.tolist()

    assert learnt(lambda env: env, 1) == learnt(Counting, 1) != learnt(lambda env: env, 0)
