import json
import threading
from dataclasses import asdict, replace

import gymnasium as gym
import numpy as np
import pytest
from toys import Drift, still

import rsrl
from rsrl import InputError
from rsrl.draws.tape import TAPED, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.probes import alike, try_copies
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import LEVELS, Splitter, side_by_side
from rsrl.episodes.stepping import Rules


def tapes(count, dim=0, seed=0):
    rng = np.random.default_rng(seed)
    return Tapes.of(rng.standard_normal((count, dim)), TAPED + rng.integers(2**30, size=count))


def by_distance(column, limit, first_share=0.5):
    def score(states, scenarios, step):
        return np.abs(states[:, column]) / limit

    return Splitter(score, np.geomspace(1, 0.02, LEVELS), 1, first_share)


def pendulum():
    env = gym.make("InvertedPendulum-v4", max_episode_steps=30)
    return rsrl.envs.ObservationNoise(rsrl.envs.ActionNoise(env, sigma=0.5), sigma=0.01)


def changed_pendulum():
    """On MuJoCo itself, since the planar kernel takes only the stock model."""
    env = pendulum()
    env.unwrapped.model.opt.integrator = 3
    return env


lean = rsrl.PolicyAdapter(lambda seen: seen[..., 1:2] * 3 + seen[..., 3:] * 0.3, batched=True)


class Recurrent:
    """Pushes against a fading sum of what it has seen, with some noise of its own."""

    def predict(self, observation, state=None):
        state = 0.5 * (state or 0.0) + observation[0]
        return np.array([np.random.normal(-0.02 * state, 0.1)]), state  # noqa: NPY002


@pytest.mark.parametrize("copies", [True, False])
def test_shares_add_up_to_the_exact_failure_rate(copies):
    simulator, count = Simulator(lambda: Drift(5.5), 1, None), 1500
    simulator.copies = copies
    done = simulator.split(
        *bind(still, simulator, True)[:2], tapes(count), Rules(), by_distance(0, 5.5)
    ).episodes
    for values, truth in ((1, 1), (done.failed, Drift(5.5).failure_rate())):
        roots = np.bincount(done.roots, 2 * done.shares * values, count)
        assert abs(roots.mean() - truth) < 4 * roots.std() / np.sqrt(count) < 0.5 * truth


@pytest.mark.parametrize("copies", [True, False])
def test_originals_run_as_without_splitting_and_bias_no_share(copies):
    simulator, count = Simulator(lambda: Drift(5.5), 1, None), 1500
    simulator.copies, bound, roots = copies, bind(still, simulator, True), tapes(count)
    rules, chosen = Rules(centre=np.zeros(1)), np.arange(0, count, 2)
    splitter = replace(by_distance(0, 5.5, 0.25), originals=tuple(roots.seeds[chosen].tolist()))
    done = simulator.split(*bound[:2], roots, rules, splitter).episodes
    assert simulator.copies == copies

    is_original = np.isin(done.roots, chosen) & ~done.branches.astype(bool)
    originals, plain = done[is_original], simulator.run(*bound[:2], roots[chosen], rules)
    assert np.array_equal(originals.roots, chosen)
    for name in ("returns", "steps", "failed_at", "totals", "squares"):
        assert np.array_equal(getattr(originals, name), getattr(plain, name)), name
    assert 0 < np.count_nonzero(originals.shares) < len(chosen)
    assert done.shares[~is_original].all()

    for values, truth in ((1, 1), (done.failed, Drift(5.5).failure_rate())):
        sums = np.bincount(done.roots, done.shares / splitter.first_share * values, count)
        for group in (sums, sums[chosen]):
            error = group.std() / np.sqrt(len(group))
            assert abs(group.mean() - truth) < 4 * error < 0.7 * truth


@pytest.mark.parametrize(
    ("policy", "make", "splitter", "copies"),
    [
        (lean, pendulum, by_distance(1, 0.2), False),
        (lean, changed_pendulum, by_distance(1, 0.2), False),
        (lean, lambda: gym.Wrapper(pendulum()), by_distance(1, 0.2), True),
        (Recurrent(), Drift, by_distance(0, 7), True),
        (Recurrent(), Drift, by_distance(0, 7), False),
    ],
)
def test_every_clone_replays_to_the_last_bit(policy, make, splitter, copies):
    simulator = Simulator(make, 1, None)
    simulator.copies, bound = copies, bind(policy, simulator, True)
    roots = tapes(6, simulator.dim)
    done = simulator.split(
        *bound[:2], roots, bound.rules._replace(centre=np.zeros(1 + 3 * (policy is lean))), splitter
    ).episodes
    again = simulator.run(
        *bound[:2], done.tapes(roots), bound.rules._replace(centre=np.zeros(done.totals.shape[1]))
    )
    assert sum(map(bool, done.branches)) >= 3
    assert np.array_equal(done.totals, again.totals)
    assert alike(done, again)


def test_an_allowance_bounds_the_steps():
    simulator = Simulator(Drift, 1, None)
    bound, greedy = bind(still, simulator, True), by_distance(0, 1)
    for simulator.copies in (True, False):
        assert 2000 < simulator.split(*bound[:2], tapes(40), bound.rules, greedy, 4000).steps < 4400


class Shared(Drift):
    """Keeps its state where a copy shares it."""

    def reset(self, **arguments):
        self.__dict__.setdefault("get", lambda state=[0.0]: state)()[0] = 0.0
        return super().reset(**arguments)

    def step(self, action):
        self.x = self.get()[0]
        result = super().step(action)
        self.get()[0] = self.x
        return result


class Locked(Drift):
    def __init__(self, limit):
        self.limit, self.lock = limit, threading.Lock()


@pytest.mark.parametrize(
    ("kind", "reads", "copies"),
    [
        (Drift, "", True),
        (Shared, "", False),
        (Locked, "", False),
        (Drift, "policy", False),
        (Drift, "failure", False),
    ],
)
def test_copies_are_used_only_where_they_are_true(kind, reads, copies):
    env = kind(2)
    env.reset(seed=0)
    policy = (lambda _: [-0.1 * env.x]) if reads == "policy" else still
    simulator = Simulator(env, 1, (lambda *_: abs(env.x) > 2) if reads == "failure" else None)
    bound = bind(policy, simulator, True)
    assert bound.run(simulator, tapes(2)).failed.all()
    env.x = 0
    try_copies(bound, simulator, tapes(2), 1)
    assert simulator.copies == copies


@pytest.mark.parametrize("make", [Drift, lambda: Locked(7)])
def test_split_failures_give_the_exact_rate_and_replay_from_json(make):
    result = rsrl.evaluate(still, make, 0.5, 3000, seed=0, splitting=True)
    low, high = result.failure_interval
    assert (result.failure_sampling, result.sampler) == ("splitting", "splitting")
    assert abs(result.failure_rate - Drift().failure_rate()) < high - low  # 4 standard errors
    assert result.steps <= 3000 * Drift.STEPS
    assert any("branches" in (episode.steering or {}) for episode in result.failures)
    for episode in result.failures:
        path = rsrl.replay(still, make, rsrl.Episode(**json.loads(json.dumps(asdict(episode)))))
        assert (path.failed, path.episode_return) == (True, episode.episode_return)


def test_training_with_splitting_learns_and_resumes_exactly(tmp_path):
    def fresh():
        options = {"splitting": True, "warmup": 0.1, "anneal": 0.1, "lr": 0.1, "scenarios": 2}
        return rsrl.CVaRSPSA(Drift(4.5), rho=0.1, seed=0, **options)

    whole = fresh().learn(12_000)
    assert whole.sampling == "splitting"
    assert (
        rsrl.evaluate(whole, Drift(4.5), 0.1, 400, 0).failure_rate < Drift(4.5).failure_rate() / 3
    )
    part = fresh().learn(12_000, lambda row: row.steps < 9000)
    part.save(tmp_path / "agent.npz")
    resumed = rsrl.CVaRSPSA.load(tmp_path / "agent.npz", Drift(4.5))
    resumed.learn(12_000 - resumed.num_timesteps)
    np.testing.assert_array_equal(resumed.parameters, whole.parameters)


def test_values_are_laid_out_by_root():
    (table,) = side_by_side(np.array([0, 0, 0, 2]), 4, np.array([1.0, 2, 3, 4]))
    assert table.tolist() == [[1, 0, 4, 0], [2, 0, 0, 0], [3, 0, 0, 0]]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("rsrl/Glucose-v0", {}, "nothing is drawn after the reset"),
        (Drift, {"failure": "never"}, "leave one out"),
        (Drift, {"splitting": "yes"}, "got 'yes'"),
    ],
)
def test_what_cannot_be_split_is_refused(env, options, message):
    with pytest.raises(InputError, match=message):
        rsrl.evaluate(lambda _: [0.0], env, episodes=10, **{"splitting": True} | options)


def test_an_agent_refuses_before_it_trains():
    agent = rsrl.CVaRSPSA("CartPole-v1", splitting=True)
    with pytest.raises(InputError, match="nothing is drawn after the reset"):
        agent.learn(1)
    assert agent.num_timesteps == 0
