"""Audits and training on two Dask workers give what they give here."""

import os
from concurrent.futures import BrokenExecutor

import gymnasium as gym
import numpy as np
import pytest
from clusters import local_cluster
from gymnasium.envs.classic_control import PendulumEnv
from toys import Dare, noisy

import rsrl

HERE = os.getpid()


@pytest.fixture(scope="module")
def address():
    with local_cluster(n_workers=2) as cluster:
        cluster.scheduler.rpc.timeout = 3  # it calls a dead worker that long
        yield cluster.scheduler_address


def figures(result):
    names = "mean_interval cvar_interval failure_interval calls steps sampler warnings worst"
    return [getattr(result, name) for name in names.split()]


def walk(on_reset=lambda: None):
    """A maker of a random walk that fails far out. It is local, so it travels by value."""

    class Walk(gym.Env):
        observation_space = action_space = gym.spaces.Box(-99, 99, (1,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            on_reset()
            self.x, self.t = np.zeros(1, np.float32), 0
            return self.x, {}

        def step(self, action):
            self.x, self.t = self.x + np.float32(self.np_random.normal()), self.t + 1
            return self.x, -float((self.x + action)[0] ** 2), self.x[0] > 7, self.t == 8, {}

    return lambda: Walk()


def still():
    return lambda observation: np.zeros(1, np.float32)


@pytest.mark.parametrize("splitting", [None, True])
def test_an_audit(address, splitting):
    options = {"episodes": 1500, "seed": 0, "splitting": splitting}
    there = rsrl.evaluate(still(), walk(), cluster=address, **options)
    assert there.failure_sampling != "plain"
    assert figures(there) == figures(rsrl.evaluate(still(), walk(), **options))


def test_an_audit_of_an_instance(address):
    env = gym.make("Pendulum-v1", max_episode_steps=5)
    env.unwrapped.g = 3.0
    here, there = (rsrl.evaluate(still(), env, 0.5, 50, 0, cluster=x) for x in (None, address))
    assert figures(there) == figures(here)


def test_a_killed_worker_costs_only_its_block(address, tmp_path):
    def count_and_die_once(resets=tmp_path / "resets", here=HERE):
        if os.getpid() != here:
            with resets.open("a") as file:
                file.write("x")
            if resets.stat().st_size > 300:
                try:
                    resets.with_name("died").touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)

    options = {"episodes": 500, "seed": 0, "importance_sampling": False}
    there = rsrl.evaluate(still(), walk(count_and_die_once), cluster=address, **options)
    assert figures(there) == figures(rsrl.evaluate(still(), walk(), **options))
    assert (tmp_path / "died").exists()
    assert 500 < (tmp_path / "resets").stat().st_size <= 500 + 2 * 500 / 4  # it holds two of four


def test_a_comparison_of_a_policy_that_draws_from_numpy_s_own_generator(address):
    policies = still(), lambda observation: np.random.normal(size=1)  # noqa: NPY002
    here, there = (
        rsrl.compare(*policies, walk(), 0.1, 300, 0, cluster=where) for where in (None, address)
    )
    assert here == there


@pytest.mark.parametrize("env", [lambda: noisy("Pendulum-v1", 5), Dare], ids=["plain", "batched"])
def test_training_and_resuming(address, env, tmp_path):
    here = rsrl.CVaRSPSA(env, 0.2, seed=0).learn(400).learn(400)
    rsrl.CVaRSPSA(env, 0.2, seed=0, cluster=address).learn(400).save(tmp_path / "agent.npz")
    there = rsrl.CVaRSPSA.load(tmp_path / "agent.npz", env, cluster=address).learn(400)
    assert here.parameters.any()
    np.testing.assert_array_equal(there.parameters, here.parameters)


@pytest.mark.parametrize("env", ["Mine-v0", lambda: gym.make("Mine-v0")], ids=["id", "function"])
def test_workers_run_the_environment_as_it_is_registered_now(address, env, monkeypatch):
    for g in (10, 100):
        spec = gym.envs.registration.EnvSpec(
            "Mine-v0", lambda g=g: PendulumEnv(g=g), max_episode_steps=5
        )
        monkeypatch.setitem(gym.registry, spec.id, spec)
        here, there = (rsrl.evaluate(still(), env, 0.5, 20, 0, cluster=x) for x in (None, address))
        assert figures(there) == figures(here)


def test_what_cannot_go_to_a_cluster(address):
    with pytest.raises(rsrl.InputError, match="workers cannot apply"):
        rsrl.CVaRSPSA("CartPole-v1", workers=2, cluster=address)
    with pytest.raises(rsrl.InputError, match=r"a cluster needs an environment .* not an instance"):
        rsrl.evaluate(still(), gym.wrappers.RecordEpisodeStatistics(walk()()), cluster=address)
    with pytest.raises(rsrl.InputError, match="must be an address"):
        rsrl.CVaRSPSA("CartPole-v1", cluster="")


def test_an_environment_that_always_kills_its_worker_is_an_error(address):
    dies = walk(lambda here=HERE: os.getpid() == here or os._exit(1))
    with pytest.raises(BrokenExecutor, match="its worker died"):
        rsrl.evaluate(still(), dies, 0.5, 2, cluster=address)
