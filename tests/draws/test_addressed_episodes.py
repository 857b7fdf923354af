"""Whole episodes on addressed tapes, for each way in which an environment may draw."""

import copy
import pickle
import random
from dataclasses import replace
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Drift, noisy, still

import rsrl
from rsrl.draws.global_generators import GLOBAL_DRAWS
from rsrl.draws.sources import Sources
from rsrl.draws.tape import ADDRESSED, TAPED, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.probes import OWN_GENERATOR, READS_SEED, probe, probe_sources, try_copies
from rsrl.episodes.records import episode_of
from rsrl.episodes.simulator import Simulator

ALARM = 1e-5  # for each test of a distribution


class Walk(Drift):
    """It starts at ``start(self)``, and each of four steps pays ``draw(self)``."""

    def __init__(self, draw=lambda env: 0.0, start=lambda env: 0.0):
        self.draw, self.start = draw, start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.start(self)
        return np.array([self.x]), {}

    def step(self, action):
        self.t += 1
        reward = float(action[0]) + self.draw(self) + self.x * (self.t == 1)
        return np.array([reward]), reward, False, self.t == 4, {}


class Repeat(gym.Wrapper):
    def step(self, action):
        first, (observation, reward, *rest) = self.env.step(action), self.env.step(action)
        return observation, first[1] + reward, *rest


class Settle(gym.Wrapper):
    """Takes three steps in its reset, and pays for them with the first step after."""

    def reset(self, **options):
        self.env.reset(**options)
        self.settled = sum(self.env.step(np.zeros(1))[1] for _ in range(3))
        return np.zeros(1), {}

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, self.settled + reward, *rest


def redrawn(env):
    while (x := env.np_random.normal()) < 0:
        pass
    return x + env.np_random.uniform()


def varying(env):
    return env.np_random.normal(size=env.np_random.integers(5)).sum() + env.np_random.gumbel()


def ready(make, policy=still, workers=1):
    simulator = Simulator(make, workers, None)
    return simulator, bind(policy, simulator, True)


def addressed(sources, count):
    """Unsteered tapes, with the columns of this table."""
    z = np.random.default_rng(0).standard_normal((count, sources.declared))
    empty = Sources(sources.declared, sources.fixed)
    return Tapes.of(z, ADDRESSED + np.arange(count), sources=empty).under(sources)


def in_lockstep(simulator, bound, tapes):
    with mock.patch("rsrl.episodes.lanes.can_run", return_value=False):
        return bound.run(simulator, tapes)


def assert_normal(values, variance):
    assert stats.kstest(values / np.sqrt(variance), "norm").pvalue > ALARM


def ragged():
    return Repeat(rsrl.envs.ActionNoise(Walk(varying, redrawn), 0.1, 0.1))


@pytest.mark.parametrize("scale", [1.0, 1.7])
def test_episodes_are_the_same_whatever_the_table_and_the_batching(scale):
    simulator, bound = ready(ragged)
    empty = Sources(1, 1)
    first = bound.run(simulator, addressed(empty, 30).scaled(scale))
    assert not first.census.regular
    for sources in (probe_sources(bound, simulator).sources, empty.including(first.census)):
        tapes = addressed(sources, 30).scaled(scale)
        for again in (bound.run(simulator, tapes), in_lockstep(simulator, bound, tapes)):
            assert np.array_equal(again.returns, first.returns)
            assert again.census == first.census
        assert bound.run(simulator, tapes[7:8]).returns == first.returns[7]
    assert bound.run(simulator, tapes[7:8]).census != first.census


def test_workers_give_the_same_episodes_and_census():
    runs = []
    for workers in (1, 2):
        simulator, bound = ready("Blackjack-v1", lambda x: int(x[0] < 17), workers)
        runs.append(bound.run(simulator, addressed(Sources(), 40)))
        simulator.close()
    assert np.array_equal(runs[0].returns, runs[1].returns)
    assert runs[0].census == runs[1].census


def test_a_column_steers_its_own_draw_however_many_come_before():
    simulator, bound = ready(lambda: Walk(varying, redrawn))
    sources = probe_sources(bound, simulator).sources
    tapes = addressed(sources, 50)
    before = bound.run(simulator, tapes).returns
    column = sources.reset.index(("redrawn uniform 1", 0))
    scenarios, old = tapes.scenarios.copy(), stats.norm.cdf(tapes.scenarios[:, column])
    scenarios[:, column] = 9
    after = bound.run(simulator, replace(tapes, scenarios=scenarios)).returns
    assert after - before == pytest.approx(1 - old)
    windows = np.full((50, 1, sources.width), np.nan)
    windows[:, :, sources.step.index(("varying gumbel 1", 0))] = -9
    assert (bound.run(simulator, replace(tapes, windows=windows)).returns < before).all()


@pytest.mark.parametrize(
    ("make", "policy", "regular"),
    [
        (lambda: gym.make("CartPole-v1"), lambda x: int(x[2] > 0.1), True),
        (lambda: gym.make("FrozenLake-v1"), lambda x: x % 4, True),
        (lambda: gym.make("Blackjack-v1"), lambda x: int(x[0] < 17), None),
        (lambda: Walk(varying, redrawn), still, False),
    ],
)
def test_episodes_have_the_same_distribution_as_under_stock_seeds(make, policy, regular):
    simulator, bound = ready(make, policy)
    sources, taped, elsewhere, _ = probe_sources(bound, simulator)
    assert (taped, elsewhere, sources.unsteered) == (True, False, ())
    ours = bound.run(simulator, addressed(sources, 500))
    stock = bound.run(simulator, Tapes.of(np.zeros((500, 0)), np.arange(500)))
    assert regular in (None, ours.census.regular)
    for name in ("returns", "steps"):
        pair = getattr(ours, name), getattr(stock, name)
        assert stats.ks_2samp(*pair, method="asymp").pvalue > ALARM
    simulator.close()
    assert type(simulator.env.unwrapped.np_random) is np.random.Generator


def test_a_fast_back_end_reads_an_addressed_tape_as_a_positional_one():
    simulator, bound = ready(lambda: noisy("InvertedPendulum-v4", 5), lambda x: x[1:2])
    sources = probe_sources(bound, simulator).sources
    assert (simulator.fast, sources.fixed, sources.step) == (True, 5, ())
    tapes = addressed(sources, 4)
    done, same = (bound.run(simulator, x, watch=1) for x in (tapes, replace(tapes, sources=None)))
    assert np.array_equal(done.trace.states, same.trace.states)


def test_noise_is_fresh_in_each_repeated_step():
    simulator, bound = ready(lambda: Repeat(rsrl.envs.ActionNoise(Walk(), 0.1)))
    sources = probe_sources(bound, simulator).sources
    assert (sources.fixed, sources.step) == (1, (("ActionNoise 1", 0),))
    assert_normal(bound.run(simulator, addressed(sources, 2000)).returns, 0.04)
    positional = Tapes.of(np.zeros((2000, 0)), TAPED + np.arange(2000))
    assert_normal(bound.run(simulator, positional).returns, 0.04)


def test_a_positional_record_repeats_its_noise_as_it_did():
    env = Repeat(rsrl.envs.ActionNoise(Walk(), 0.1))
    episode = rsrl.Episode(episode_return=0, failed=False, seed=TAPED, scenario={})
    path = rsrl.replay(still, env, episode)
    assert np.array_equal(path.rewards, 2 * path.observations[1:, 0])


def test_noise_is_fresh_in_each_step_within_a_reset():
    simulator, bound = ready(lambda: Settle(rsrl.envs.ActionNoise(Walk(), 0.1)))
    sources = probe_sources(bound, simulator).sources
    assert sources.reset == (("ActionNoise 1", 0), ("ActionNoise 1", 1))
    assert_normal(bound.run(simulator, addressed(sources, 2000)).returns, 0.04)


def forecast(env):
    env.foretold = copy.deepcopy(env.np_random).normal()
    return 0.0


def surprise(env):
    return env.np_random.normal() - env.foretold + forecast(env)


def test_an_environment_may_look_ahead_in_a_copy_of_its_generator():
    simulator, bound = ready(lambda: Walk(surprise, forecast))
    sources, taped, *_ = probe_sources(bound, simulator)
    assert taped
    assert "copied" in sources.unsteered[0]
    assert not bound.run(simulator, addressed(sources, 50)).returns.any()


def test_a_policy_may_look_ahead_in_a_copy_of_the_environment():
    env = rsrl.envs.ActionNoise(Walk(lambda x: 0.1 * x.np_random.normal()), 0.1)
    simulator, bound = ready(env, lambda _: [-copy.deepcopy(env).step(np.zeros(1))[1]])
    env.reset(seed=0)
    done = bound.run(simulator, addressed(Sources(0, 1), 5))
    assert done.returns == pytest.approx(0, abs=1e-6)
    assert len(done.census.unsteered) == 2


def second_generator(env):
    env.weather = np.random.default_rng([env.np_random_seed, 1])
    return 0.0


@pytest.mark.skipif(not hasattr(gym.Env, "np_random_seed"), reason="it came in Gymnasium 1.0")
def test_a_generator_seeded_from_np_random_seed_keeps_its_distribution():
    simulator, bound = ready(lambda: Walk(lambda x: x.weather.normal(), second_generator))
    sources, taped, elsewhere, _ = probe_sources(bound, simulator)
    assert (taped, elsewhere, sources.unsteered) == (True, False, (READS_SEED,))
    assert_normal(bound.run(simulator, addressed(sources, 1000)).returns, 4)
    assert probe(bound, simulator).elsewhere


def test_a_generator_of_the_environment_s_own_rules_out_a_tape():
    class Own(Drift):
        def reset(self, *, seed=None, options=None):
            self.noise = np.random.default_rng(seed or 0).standard_normal
            return super().reset(seed=seed)

    simulator, bound = ready(Own)
    sources, taped, elsewhere, _ = probe_sources(bound, simulator)
    assert (taped, elsewhere, sources.unsteered) == (False, True, (OWN_GENERATOR,))


def from_numpy(env):
    return np.random.normal()  # noqa: NPY002


def from_python(env):
    return random.gauss(0, 1)


def from_torch(env):
    return pytest.importorskip("torch").randn(1).item()


def global_states():
    return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002


@pytest.mark.parametrize("draw", [from_numpy, from_python, from_torch])
@pytest.mark.parametrize("on_tape", [False, True])
def test_draws_from_global_generators_replay_and_leave_them_as_found(draw, on_tape):
    draw(None)
    env, found = Walk(draw), global_states()
    simulator, bound = ready(lambda: Walk(draw))
    tapes = addressed(Sources(), 200) if on_tape else Tapes.of(np.zeros((200, 0)), np.arange(200))
    done = bound.run(simulator, tapes)
    assert done.census.unsteered == {GLOBAL_DRAWS}
    assert_normal(done.returns, 4)
    assert np.array_equal(in_lockstep(simulator, bound, tapes[:9]).returns, done.returns[:9])
    episode = episode_of({}, tapes, done, 77, True)
    assert rsrl.replay(still, env, episode).episode_return == episode.episode_return
    sources, taped, *_ = probe_sources(bound, simulator)
    assert (taped, sources.unsteered) == (True, (GLOBAL_DRAWS,))
    assert global_states() == found


def test_an_environment_that_seeds_the_global_generator_keeps_its_episodes():
    class Seeding(Walk):
        def reset(self, *, seed=None, options=None):
            np.random.seed(seed + 1)  # noqa: NPY002
            return super().reset(seed=seed)

    simulator, bound = ready(lambda: Seeding(from_numpy))
    done = bound.run(simulator, Tapes.of(np.zeros((3, 0)), np.arange(3)))
    own = [np.random.RandomState(seed).normal(size=4).sum() for seed in (1, 2, 3)]
    assert done.returns == pytest.approx(own)
    assert not probe_sources(bound, simulator).taped


def test_global_draws_in_making_an_environment_are_no_part_of_an_episode():
    def make():
        from_numpy(None)
        return Walk()

    simulator, bound = ready(make)
    assert not bound.run(simulator, addressed(Sources(), 40)).census.unsteered
    assert not simulator.batch.global_generators.isolating


@pytest.mark.parametrize(
    ("make", "unsteered"),
    [
        (ragged, 0),
        (lambda: Walk(lambda x: surprise(x) + x.foretold, forecast), 1),
        (lambda: Walk(lambda x: from_numpy(x) + varying(x)), 1),
    ],
)
def test_clones_go_on_as_their_tapes_replay(make, unsteered):
    simulator, bound = ready(make)
    sources = probe_sources(bound, simulator).sources
    assert len(sources.unsteered) == unsteered
    try_copies(bound, simulator, addressed(sources, 8), 1)
    assert simulator.copies


def test_an_error_that_copying_did_not_cause_is_raised():
    simulator, bound = ready(lambda: Walk(lambda _: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        try_copies(bound, simulator, addressed(Sources(), 2), 1)
