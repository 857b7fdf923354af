import copy

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Drift, noisy, still

import rsrl
from rsrl.draws.positional import _LAWS, TapeGenerator
from rsrl.draws.tape import TAPED, Reader, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.probes import probe
from rsrl.episodes.simulator import Simulator

ALARM = 1e-4  # for each two-sample test


def cued(seed=0, step=1, row=()):
    reader, generator = (
        Reader(Tapes.of(np.zeros((1, 0)), np.array([TAPED + seed]))),
        TapeGenerator(),
    )
    reader.step = step
    generator.cue(reader, 0, list(row), 0, 0)
    return generator


STEERED = {
    "standard_normal": (),
    "normal": (2, 3),
    "random": (),
    "uniform": (-1, 4),
    "integers": (-2, 5),
    "lognormal": (0.3, 0.5),
    "standard_exponential": (),
    "exponential": (2,),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel": (1, 2),
    "rayleigh": (2,),
    "weibull": (1.5,),
    "pareto": (3,),
    "standard_cauchy": (),
    "standard_t": (3,),
    "standard_gamma": (0.7,),
    "gamma": (2.5, 2),
    "chisquare": (3,),
    "beta": (0.5, 2),
    "triangular": (-1, 0, 3),
    "geometric": (0.2,),
    "poisson": (3.5,),
    "binomial": (9, 0.3),
    "choice": ([1, 4, 9],),
}


@pytest.mark.parametrize("name", STEERED)
def test_a_draw_keeps_numpy_s_law_and_type_and_rises_with_its_normal(name):
    assert _LAWS.keys() <= STEERED.keys()
    arguments, stock = STEERED[name], getattr(np.random.default_rng(0), name)
    many = getattr(cued(), name)(*arguments, size=(2, 10_000))
    assert stats.ks_2samp(many.ravel(), stock(*arguments, size=20_000)).pvalue > ALARM
    assert (many.shape, many.dtype) == ((2, 10_000), stock(*arguments, size=2).dtype)
    low, middle, high = (getattr(cued(row=[z]), name)(*arguments) for z in (-9.0, 0.1, 9.0))
    assert type(middle) is type(stock(*arguments))
    assert np.isfinite([low, high]).all()
    assert low < middle < high
    assert middle == pytest.approx(getattr(cued(row=[0.1]), name)(*arguments, size=1)[0])


def test_numpy_s_other_forms_of_call_hold():
    assert cued(row=[1.0, 1.0]).poisson([3, 900]).tolist() == [*stats.poisson.ppf(0.8413, [3, 900])]
    assert cued(row=[1.0]).binomial(900, 0.5) == stats.binom.ppf(0.8413, 900, 0.5)
    assert cued(row=[9.0]).random(dtype=np.float32) < 1
    assert cued(row=[9.0]).integers(3, endpoint=True, dtype=np.uint8) == 3
    assert cued(row=[-9.0, 9.0]).uniform(low=[0, 10], high=[1, 20]) == pytest.approx([0, 20])
    assert [cued(row=[z]).choice(3, p=[0.1, 0.2, 0.7]) for z in (-1.3, -0.6, -0.5)] == [0, 1, 2]
    assert abs(cued(row=[5.0]).multivariate_normal([1], [[4]])[0] - 1) == pytest.approx(10)
    assert stats.expon.rvs(random_state=cued(row=[5.0])) == pytest.approx(-stats.norm.logsf(5))
    cued(row=[1.0, 2.0]).standard_normal(out=(out := np.zeros(2)))
    assert out.tolist() == [1, 2]
    with pytest.raises(ValueError, match="scale < 0"):
        cued().normal(0, -1)


def test_what_is_not_mapped_follows_the_seed_and_the_step():
    def draws(generator):
        assert copy.deepcopy(generator) is generator
        child = generator.spawn(1)[0]
        return [*generator.permutation(20), *generator.choice(9, 3, replace=False), child.random()]

    assert draws(cued(1, 2)) == draws(cued(1, 2))
    assert draws(cued(2, 2)) != draws(cued(1, 2)) != draws(cued(1, 3))


def test_a_tape_s_values_are_independent_normals():
    values = Tapes.of(np.zeros((200, 0)), TAPED + np.arange(200)).noise(0, 50, range(20))
    assert stats.kstest(values.ravel(), "norm").pvalue > ALARM
    for axis in range(3):
        for power in (1, 2):
            pairs = values.ravel() ** power, np.roll(values, 1, axis).ravel() ** power
            assert abs(np.corrcoef(*pairs)[0, 1]) < 4 / np.sqrt(values.size)


def test_an_extra_draw_does_not_shift_the_later_ones():
    class Greedy(Drift):
        def noise(self):
            return self.np_random.standard_normal(1 + 5 * (self.t == 3))[0]

    episode = rsrl.Episode(episode_return=0, failed=False, seed=TAPED + 1, scenario={})
    one, other = (rsrl.replay(still, kind, episode).observations for kind in (Drift, Greedy))
    assert np.array_equal(one, other)


def test_a_batched_robot_reads_a_tape_as_its_wrappers_do():
    env = noisy("InvertedPendulum-v4", 5)
    env.unwrapped._reset_noise_scale = 0
    env.unwrapped.reset_model = lambda: env.unwrapped._get_obs()  # so the plain back end runs it
    parts = {"observation_bias": (1.0, 0.0, 2.0, 0.0), "action_gain": (1.0,)}
    steering = {"start": 2, "window": [[3.0] * 5], "branches": [[3, 7]]}
    record = {"episode_return": 0, "failed": False, "seed": TAPED, "steering": steering}
    plain = rsrl.replay(lambda x: x[1:2], env, rsrl.Episode(**record, scenario=parts))
    del env.unwrapped.reset_model
    parts |= {"initial_position": (0.0, 0.0), "initial_velocity": (0.0, 0.0)}
    fast = rsrl.replay(lambda x: x[1:2], env, rsrl.Episode(**record, scenario=parts))
    assert fast.observations == pytest.approx(plain.observations, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "steps", "policy", "draws"),
    [
        ("CartPole-v1", 30, lambda x: int(x[2] > 0.02), (4, 0)),
        ("Pendulum-v1", 5, lambda x: [1.0], (2, 0)),
        ("Reacher-v4", 3, lambda x: [0.5, 0.5], None),
        ("FrozenLake-v1", 20, lambda x: x % 4, (1, 1)),
        ("Blackjack-v1", 9, lambda x: int(x[0] < 17), None),
        ("MountainCar-v0", 5, lambda x: 2, (1, 0)),
    ],
)
def test_returns_have_the_same_law_on_a_tape_as_under_stock_seeds(name, steps, policy, draws):
    count = 1000
    simulator = Simulator(lambda: gym.make(name, max_episode_steps=steps), 1, None)
    env = simulator.env
    bound = bind(policy, simulator, True)
    layout, elsewhere, _ = probe(bound, simulator)
    assert not elsewhere
    assert (layout.reset, simulator.batch.draws) == draws if draws else layout.reset >= 4
    z = np.random.default_rng(0).standard_normal((count, layout.dim))
    rules = bound.rules._replace(centre=np.zeros(gym.spaces.flatdim(env.observation_space)))
    taped = simulator.run(*bound[:2], layout.tapes(z, np.arange(count)), rules)
    stock = simulator.run(*bound[:2], Tapes.of(z[:, :0], np.arange(count)), rules)
    assert np.ptp(stock.totals[:, 0]) > 0 or np.ptp(stock.returns) > 0
    for figure in (lambda x: x.returns, lambda x: x.steps, lambda x: x.totals[:, 0]):
        assert stats.ks_2samp(figure(taped), figure(stock), method="asymp").pvalue > ALARM
    simulator.close()
    assert not isinstance(env.unwrapped.np_random, TapeGenerator)


class Global(Drift):
    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.seed(seed)  # noqa: NPY002
        return super().reset(seed=seed)

    def noise(self):
        return np.random.standard_normal()  # noqa: NPY002


class Own(Drift):
    """With no seed, every episode would be the same."""

    def reset(self, *, seed=None, options=None):
        self.noise = np.random.default_rng(seed or 0).standard_normal
        return super().reset(seed=seed)


@pytest.mark.parametrize("kind", [Global, Own])
def test_an_audit_of_an_environment_that_draws_elsewhere_finds_its_rate(kind):
    result = rsrl.evaluate(still, lambda: kind(4), episodes=1000, seed=0)
    assert abs(result.failure_rate - kind(4).failure_rate()) < np.ptp(result.failure_interval)


@pytest.mark.parametrize("kind", [Global, Own])
def test_training_on_an_environment_that_draws_elsewhere_is_plain_and_gives_advice(kind):
    with pytest.warns(UserWarning, match="self.np_random"):
        assert rsrl.CVaRSPSA(kind(4), seed=0).learn(1).sampling == "plain"
