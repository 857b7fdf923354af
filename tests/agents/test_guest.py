"""The agent among other people's code, and the faults that other libraries have shipped there."""

import gc
import itertools
import os
import random
import signal
import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from toys import Bet, Dare, noisy

from rsrl import envs
from rsrl.agents import CVaRSPSA, evaluate, replay
from rsrl.episodes.probes import PROBES
from rsrl.risk import InputError

modern = pytest.mark.skipif(not hasattr(gym.vector, "AutoresetMode"), reason="needs Gymnasium 1.1")


class Walk(gym.Env):
    """Pays 1 a step and 100 on the last, the fifth. The first feature is constant."""

    observation_space = Box(-np.inf, np.inf, (2,), np.float64)
    action_space = Box(-1, 1, (1,))

    def __init__(self, reuse=False):
        self.reuse, self.state = reuse, np.full(2, 1e6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state[1], self.t = self.np_random.normal(), 0
        return self.state if self.reuse else self.state.copy(), {}

    def step(self, action):
        self.state[1] += action[0]
        self.t += 1
        reward = (100 if self.t == 5 else 1) - self.state[1] ** 2 / 100
        return self.state if self.reuse else self.state.copy(), reward, False, self.t == 5, {}


@modern
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_no_autoreset_mode_adds_or_loses_a_step(mode):
    vector = gym.vector.SyncVectorEnv([Walk] * 3, autoreset_mode=mode)
    agent = CVaRSPSA(vector, seed=0).learn(1000)
    assert np.array_equal(agent.parameters, CVaRSPSA(Walk, seed=0).learn(1000).parameters)
    result = evaluate(agent, gym.wrappers.vector.RecordEpisodeStatistics(vector), 1, 3, seed=0)
    assert (result.steps, result.failure_rate) == (20, 0)  # the worst episode runs twice

    observations, _ = vector.reset(seed=[episode.seed for episode in result.worst])
    totals = np.zeros(3)
    for _ in range(5):
        observations, rewards, _, truncated, _ = vector.step(agent.predict(observations)[0])
        totals += rewards
    assert truncated.all()
    assert totals == pytest.approx([episode.episode_return for episode in result.worst])
    assert totals.min() > 100


@modern
@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_every_kind_of_vector_gives_the_single_environment_s_figures(mode):
    def policy(seen):
        return int(seen[2] > 0)

    vector = gym.make_vec("CartPole-v1", 2, mode, max_episode_steps=35)
    single = evaluate(policy, gym.make("CartPole-v1", max_episode_steps=35), 1, 30, seed=0)
    try:
        assert evaluate(policy, vector, 1, 30, seed=0) == single
    finally:
        vector.close()


@modern
def test_a_vector_that_cannot_be_taken_apart_is_refused():
    vector = gym.make_vec("Pendulum-v1", 2)
    with pytest.raises(InputError, match="NormalizeObservation"):
        CVaRSPSA(gym.wrappers.vector.NormalizeObservation(vector))
    mixed = gym.vector.SyncVectorEnv([lambda g=g: gym.make("Pendulum-v1", g=g) for g in (1, 9)])
    with pytest.raises(InputError, match="differ"):
        CVaRSPSA(mixed)


def test_one_instance_behind_a_function_is_not_stepped_as_many():
    env = Walk()
    with pytest.raises(InputError, match="same environment every time"):
        CVaRSPSA(lambda: env).learn(1)
    vector = gym.vector.SyncVectorEnv([lambda: env] * 2)
    assert evaluate(lambda _: [0], vector, 1, 9, 0) == evaluate(lambda _: [0], Walk, 1, 9, 0)


@modern
def test_wrappers_go_in_any_order():
    wrappers = [
        lambda env: envs.ObservationNoise(env, 0.1, 0.1),
        lambda env: envs.ActionNoise(env, 0.1, 0.1),
        lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda env: gym.wrappers.TimeLimit(env, 3),
    ]
    for order in itertools.permutations(wrappers):
        env = Walk()
        for wrap in order:
            env = wrap(env)
        agent = CVaRSPSA(env, seed=0, directions=1, scenarios=1).learn(1)
        episode = evaluate(agent, env, 1, 2, seed=0).worst[0]
        assert set(episode.scenario) == {"observation_bias", "action_gain"}
        observation, _ = env.reset(seed=episode.seed, options={"scenario": episode.scenario})
        total = 0
        for _ in range(3):
            observation, reward, *_ = env.step(agent.predict(observation)[0])
            total += reward
        assert total == pytest.approx(episode.episode_return)


def test_a_reused_observation_array_changes_nothing():
    agents = [CVaRSPSA(Walk(reuse), seed=0).learn(1000) for reuse in (False, True)]
    assert np.array_equal(agents[0].parameters, agents[1].parameters)
    episode = evaluate(agents[0], Walk, 1, 2, seed=0).worst[0]
    assert len(set(replay(agents[0], Walk(True), episode).observations[:, 1])) == 6


def test_a_constant_feature_does_not_explode():
    agent = CVaRSPSA(Walk, rho=1, seed=0).learn(10_000)
    steady, nudged = agent.predict(np.array([[1e6, 0.5], [1e6 + 1e-4, 0.5]]))[0][:, 0]
    assert -1 < steady < -0.1
    assert nudged == pytest.approx(steady, abs=0.01)


def test_training_and_evaluation_meet_a_new_episode_every_time():
    class Watched(Walk):
        def reset(self, *, seed=None, options=None):
            starts.append(super().reset(seed=seed)[0][1])
            return self.state.copy(), {}

    starts = []
    agent = CVaRSPSA(Watched, seed=0).learn(320).learn(320)
    probed = 2 * PROBES
    assert len(set(starts)) == probed + 64  # two iterations, whose two sides share each episode
    evaluate(agent, Watched, 1, 50, seed=0)
    assert len(set(starts)) == probed + 64 + 50


def test_the_return_does_not_drop_on_resuming(tmp_path):
    rows = []
    CVaRSPSA(Walk, rho=1, seed=0).learn(10_000, rows.append).save(tmp_path / "a")
    before = len(rows)
    CVaRSPSA.load(tmp_path / "a", Walk).learn(1000, rows.append)
    means = np.array([row.mean for row in rows])
    assert means[before:].min() > (means[0] + means[before - 1]) / 2


def test_ten_times_the_steps_take_no_more_memory():
    def measure(row):
        if row.iteration in (20 + 10, 20 + 100):
            sys._clear_type_cache()  # a bounded cache of names, which fills slowly
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])

    held = []
    agent = CVaRSPSA(Dare, 0.1, seed=0, directions=128, components=1, warmup=0, anneal=0)
    agent.learn(20 * 1024)  # fills the sampler's fixed store
    tracemalloc.start()
    try:
        agent.learn(100 * 1024, measure)
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 90 * 64  # less than would keep a row of figures an iteration


def test_tensorboard_reads_back_what_the_callback_saw(tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.plugin_event_accumulator")
    from tensorboard.util.tensor_util import make_ndarray

    rows = []
    CVaRSPSA(Bet, seed=0).learn(200, rows.append, tensorboard_log=tmp_path / "log")
    events = reader.EventAccumulator(str(tmp_path / "log")).Reload().Tensors("train/cvar")
    assert [event.step for event in events] == [row.steps for row in rows]
    logged = [make_ndarray(event.tensor_proto).item() for event in events]
    assert logged == pytest.approx([row.cvar for row in rows])


def test_a_missing_tensorboard_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard.summary", None)
    with pytest.raises(InputError, match=r"rsrl\[tensorboard\]"):
        CVaRSPSA(Bet).learn(1, tensorboard_log=tmp_path)


def test_the_library_prints_nothing_and_changes_no_global_state(capfd, tmp_path, monkeypatch):
    def state():
        matplotlib, numba = sys.modules.get("matplotlib"), sys.modules.get("numba")
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            np.random.get_state()[2],  # noqa: NPY002
            np.geterr(),
            np.get_printoptions(),
            {key: value for key, value in os.environ.items() if not key.startswith("PYTEST")},
            signal.getsignal(signal.SIGINT),
            matplotlib and dict.get(matplotlib.rcParams, "backend"),
            numba and numba.config.NUMBA_NUM_THREADS,
        )

    monkeypatch.chdir(tmp_path)
    env = noisy("InvertedPendulum-v4", 5)
    CVaRSPSA(env)  # what the libraries beneath do on import is theirs
    pytest.importorskip("sklearn.neural_network")
    before = state()
    agent = CVaRSPSA(env, base_policy=lambda seen: seen[1:2]).learn(1000)
    replay(agent, env, evaluate(agent, env, 0.1, 1000).worst[0])
    assert state() == before
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == []


def test_an_error_in_a_worker_s_environment_arrives_as_itself():
    def make(parent=os.getpid()):  # noqa: B008
        if os.getpid() != parent:
            raise KeyError("no licence")
        return gym.make("Pendulum-v1")

    with pytest.raises(KeyError, match="no licence"):
        CVaRSPSA(make, workers=2).learn(1)


INTERRUPTED = """
import os, signal, gymnasium, rsrl

def make():
    open(str(os.getpid()), "w").close()
    return gymnasium.make("Pendulum-v1", max_episode_steps=5)

def interrupt(row, late=[]):
    late += [row] * (len(os.listdir()) == 3)  # both workers have begun
    if len(late) == 1:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        os.killpg(os.getpid(), signal.SIGINT)
    if len(late) == 5:
        os.kill(os.getpid(), signal.SIGKILL)

rsrl.CVaRSPSA(make, workers=2).learn(10**9, interrupt)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_workers_outlast_ctrl_c_and_end_with_their_parent(tmp_path):
    # Workers inherit the pipe, so it closes only when the last of them has ended.
    command = [sys.executable, "-c", INTERRUPTED]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, timeout=120, start_new_session=True
    )
    assert done.returncode == -signal.SIGKILL
    assert b"KeyboardInterrupt" not in done.stderr
