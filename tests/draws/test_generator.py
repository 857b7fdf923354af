"""The addressed generator is NumPy's in all that an environment can do with it."""

import copy
import pickle
from collections import deque

import numpy as np
import pytest
from scipy import stats

from rsrl.draws.cursor import Cursor, Tally
from rsrl.draws.distributions import LAWS
from rsrl.draws.generator import AddressedGenerator
from rsrl.draws.sites import Site
from rsrl.draws.sources import IN_ORDER, Address, Sources, key_of
from rsrl.draws.tape import ADDRESSED, hashed, hashed_one

ALARM = 1e-5  # for each test of a distribution
STEERED = {
    "standard_normal": (),
    "normal": (2, 3),
    "random": (),
    "uniform": (1, 2),
    "integers": (-2, 5),
    "lognormal": (0.3, 0.5),
    "standard_exponential": (),
    "exponential": (2,),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel": (1, 2),
    "rayleigh": (2,),
    "weibull": (1.5,),
    "pareto": (0.5,),
    "standard_cauchy": (),
    "standard_t": (3,),
    "standard_gamma": (0.7,),
    "gamma": (2.5, 2),
    "chisquare": (3,),
    "beta": (2, 500),
    "triangular": (-1, 0, 3),
    "geometric": (0.2,),
    "poisson": (3.5,),
    "binomial": (9, 0.3),
    "choice": ([1, 4, 9],),
}


def taped(*normals, seed=0, step=0):
    """A generator whose first draws are these normals, and its tally."""
    tally = Tally(Sources(reset=tuple(Address(IN_ORDER, i) for i in range(len(normals)))))
    cursor = Cursor()
    cursor.begin(tally, ADDRESSED + seed, list(normals))
    if step:
        cursor.cue(ADDRESSED + seed, step, [])
    return AddressedGenerator(cursor), tally


def rng(*normals, **place):
    return taped(*normals, **place)[0]


def assert_frequencies(values, chances):
    counts, chances = np.bincount(values, minlength=len(chances)), np.asarray(chances)
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], len(values) * chances[chances > 0]).pvalue > ALARM


@pytest.mark.parametrize("name", STEERED)
def test_a_draw_has_numpy_s_distribution_and_rises_with_its_normal(name):
    assert LAWS.keys() <= STEERED.keys()
    arguments, stock = STEERED[name], getattr(np.random.default_rng(0), name)
    generator, tally = taped()
    many = getattr(generator, name)(*arguments, size=(2, 5000))
    assert stats.ks_2samp(many.ravel(), stock(*arguments, size=10_000)).pvalue > ALARM
    assert not tally.unsteered
    normals = -40.0, -9.0, 0.1, 9.0, 40.0
    singles = [getattr(rng(z), name)(*arguments) for z in normals]
    assert type(singles[2]) is type(stock(*arguments))
    assert np.isfinite(singles).all()
    assert singles[0] <= singles[1] < singles[2] < singles[3] <= singles[4]
    assert singles == pytest.approx(getattr(rng(*normals), name)(*arguments, size=5))


def shuffled(generator, items, **options):
    assert generator.shuffle(items, **options) is None
    return items


CALLS = [
    lambda g: g.random(np.int64(3)),
    lambda g: g.random(()),
    lambda g: g.random(dtype=np.float32),
    lambda g: g.random(out=np.zeros((2, 3))),
    lambda g: g.standard_normal((np.int64(2), 0), "f"),
    lambda g: g.standard_normal(out=np.zeros(2, np.float32), dtype=np.float32),
    lambda g: g.standard_exponential(2, np.float32, "inv"),
    lambda g: g.standard_gamma(shape=[1, 2], dtype=np.float32),
    lambda g: g.normal(1, 0, ()),
    lambda g: g.normal(np.float32(1), np.array(2)),
    lambda g: g.normal(range(3), size=[2, 3]),
    lambda g: g.uniform(np.float32([0, 1]), 2),
    lambda g: g.uniform(3, 3),
    lambda g: g.integers(np.int64(3)),
    lambda g: g.integers(2, dtype=bool, size=2),
    lambda g: g.integers(3, dtype=int),
    lambda g: g.integers([1, 2], 255, endpoint=True, dtype=np.uint8),
    lambda g: g.integers(2**64 - 3, 2**64, dtype=np.uint64),
    lambda g: g.integers(0, size=0),
    lambda g: g.choice(3),
    lambda g: g.choice(np.int64(3), np.int64(2), p=[0.5, 0, 0.5]),
    lambda g: g.choice(3, p=np.float32([0.1, 0.2, 0.7])),
    lambda g: g.choice(3, ()),
    lambda g: g.choice(["a", "b"]),
    lambda g: g.choice(["a", "b"], ()),
    lambda g: g.choice([{}, {}]),
    lambda g: g.choice([], 0),
    lambda g: g.choice(np.eye(3, 4)),
    lambda g: g.choice(np.eye(3, 4), (2, 1), replace=False, axis=1),
    lambda g: g.choice(3, replace=False),
    lambda g: g.choice(10**9, 3, replace=False),
    lambda g: g.multinomial(0, [0.5, 0.5]),
    lambda g: g.multinomial(3, [0.5, 0.5], (2, 1)),
    lambda g: g.multinomial([3, 4], [0.5, 0.5]),
    lambda g: g.multivariate_normal([0, 1], np.eye(2), 3),
    lambda g: g.permutation(0),
    lambda g: g.permutation(np.int8(4)),
    lambda g: g.permutation(5000),
    lambda g: g.permutation(np.eye(2, 3), axis=1),
    lambda g: g.permuted(np.eye(2, 3)),
    lambda g: g.permuted([[1, 2], [3, 4]], axis=1, out=np.zeros((2, 2), int)),
    lambda g: shuffled(g, np.eye(2, 3), axis=-1),
    lambda g: shuffled(g, deque("abc")),
    lambda g: g.dirichlet([1, 2]),
    lambda g: g.bytes(3),
    lambda g: g.normal(0, -1),
    lambda g: g.normal(size=-1),
    lambda g: g.normal(size=2.5),
    lambda g: g.normal([0, 1], size=3),
    lambda g: g.normal(mean=1),
    lambda g: g.uniform(0, np.inf),
    lambda g: g.uniform(2, 1),
    lambda g: g.integers(0),
    lambda g: g.integers(300, dtype=np.uint8),
    lambda g: g.choice(2, p=[0.5, 0.6]),
    lambda g: g.choice(2, 3, replace=False),
    lambda g: g.choice([]),
    lambda g: g.poisson(-1),
    lambda g: g.shuffle(3),
    lambda g: g.shuffle([1, 2], axis=1),
    lambda g: g.shuffle(np.zeros(2), axis=1),
    lambda g: g.permutation(2.5),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_call_has_numpy_s_type_and_shape_or_its_error(call):
    def outcome(generator):
        try:
            result = call(generator)
        except Exception as error:
            return type(error)
        return type(result), np.shape(result), np.asarray(result).dtype

    assert outcome(rng()) == outcome(np.random.default_rng(0))


@pytest.mark.parametrize("z", [-40.0, -9.0, -0.3, 0.0, 2.0, 9.0, 40.0])
def test_edge_arguments_and_far_tails_give_possible_values(z):
    assert rng(z).gamma(0.0) == rng(z).weibull(0) == rng(z).poisson(0) == 0
    assert (rng(z).binomial(7, 0), rng(z).binomial(700, 1), rng(z).binomial(0, 0.5)) == (0, 700, 0)
    assert rng(z).geometric(1) == 1
    assert rng(z).geometric(1e-300) >= 1
    assert 1.49e9 < rng(z).binomial(3 * 10**9, 0.5) < 1.51e9
    assert 600 < rng(z).poisson(1000) < 1500
    assert 0 < rng(z).poisson(64) + 1 < 200
    assert rng(z).poisson(9e18) == pytest.approx(9e18)
    assert 0 < rng(z).beta(2, 500) < 0.2
    assert -100 <= rng(z).uniform(np.int8([-100]), np.int8([100]))[0] < 100
    assert abs(rng(z).uniform(np.float32([-3e38]), np.float32([3e38]))[0]) < 3.1e38
    assert 1 <= rng(z).uniform(1, 2) < 2
    assert 0 <= rng(z).random(dtype=np.float32) < 1
    assert rng(z).choice(4, p=[0, 0.5, 0.5, 0]) in (1, 2)
    assert np.isfinite(rng(z).standard_t(0.5))


@pytest.mark.parametrize("z", [-7.0, -1.0, 0.4, 7.0])
def test_a_count_is_the_quantile_of_its_normal(z):
    for drawn, law in [
        (rng(z).poisson(50), stats.poisson(50)),
        (rng(z).poisson(900), stats.poisson(900)),
        (rng(z).binomial(5000, 0.01), stats.binom(5000, 0.01)),
        (rng(z).binomial(60, 0.7), stats.binom(60, 0.7)),
        (rng(z).binomial([900], 0.1)[0], stats.binom(900, 0.1)),
    ]:
        assert drawn == law.ppf(stats.norm.cdf(z))


def test_rare_categories_lie_in_the_tails_and_keep_their_probabilities():
    p = [0.3, 0.001, 0.0, 0.5, 0.002, 0.197]
    assert {rng(z).choice(6, p=p) for z in (-3.2, 3.2)} == {1, 4}
    assert [rng(z).choice(3, p=[0.2, 0.7, 0.1]) for z in (-2, 0, 2)] == [0, 1, 2]
    assert rng(9.5).choice(2, p=[1, 1e-20]) == 1
    assert_frequencies(rng().choice(6, 50_000, p=p), p)
    assert_frequencies(rng().multinomial(1, p, 50_000).argmax(axis=1), p)
    assert_frequencies(
        rng().multinomial(3, [0.4, 0], 5000)[:, 0], stats.binom.pmf(range(4), 3, 0.4)
    )


@pytest.mark.parametrize(
    "order",
    [
        lambda g: g.permutation(3),
        lambda g: g.permutation([0, 1, 2]),
        lambda g: g.permuted([[0, 1, 2]] * 2, axis=1)[1],
        lambda g: g.choice(3, 2, replace=False),
        lambda g: shuffled(g, [0, 1, 2]),
        lambda g: shuffled(g, np.arange(3)),
    ],
)
def test_every_order_is_as_likely_and_is_reported(order):
    generator, tally = taped()
    orders = [tuple(order(generator)[:2]) for _ in range(1200)]
    assert_frequencies(np.unique(orders, axis=0, return_inverse=True)[1].ravel(), [1 / 6] * 6)
    (phrase,) = tally.unsteered
    assert phrase.startswith("the order from")
    assert "(test_generator.py:" in phrase


def test_a_weighted_sample_without_replacement_has_numpy_s_distribution():
    generator, p = rng(), np.array([0.6, 0.0, 0.3, 0.1])
    pairs = np.array([generator.choice(4, 2, replace=False, p=p) for _ in range(3000)])
    chances = p[:, None] * p / (1 - p[:, None]) * (1 - np.eye(4))
    assert_frequencies(pairs @ [4, 1], chances.ravel())


def test_what_draws_through_normals_is_steered():
    assert abs(rng(5.0).multivariate_normal([1], [[4]])[0] - 1) == pytest.approx(10)
    assert stats.expon.rvs(random_state=rng(5.0)) == pytest.approx(-stats.norm.logsf(5))


@pytest.mark.parametrize(
    "draw",
    [
        lambda g: g.vonmises(0, 1),
        lambda g: g.integers(2**31),
        lambda g: g.bytes(8),
        lambda g: g.spawn(2)[1].random(),
        lambda g: tuple(g.permutation(5000)),
    ],
)
def test_what_has_no_map_follows_the_seed_and_the_step_and_is_reported(draw):
    generator, tally = taped(seed=1, step=2)
    first, second = draw(generator), draw(generator)
    assert first == draw(rng(seed=1, step=2))
    assert first not in (second, draw(rng(seed=2, step=2)), draw(rng(seed=1, step=3)))
    (phrase,) = tally.unsteered
    assert "(test_generator.py:" in phrase


def rewound(generator):
    state, value = generator.bit_generator.state, generator.normal()
    generator.bit_generator.state = state
    return value


@pytest.mark.parametrize(
    "peek",
    [
        lambda g: copy.deepcopy(g).normal(),
        lambda g: pickle.loads(pickle.dumps(g)).normal(),
        rewound,
    ],
)
def test_a_copy_foretells_the_next_draws_and_is_reported(peek):
    generator, tally = taped()
    assert repr(generator) == str(generator)
    assert not tally.unsteered
    forecasts = [(peek(generator), generator.normal()) for _ in range(2)]
    assert all(foretold == drawn for foretold, drawn in forecasts)
    assert peek(rng()) == forecasts[0][0] != forecasts[1][0]
    assert type(copy.copy(generator)) is np.random.Generator
    assert len(tally.unsteered) == 1


def test_one_hash_is_as_many():
    for seed, row, key in [(0, 0, 0), (ADDRESSED + 5, 99_999, 2**64 - 1), (7, 3, key_of("a", 2))]:
        many = hashed(np.array([seed]), np.array([row]), np.array([key], np.uint64))
        assert hashed_one(seed, row, key) == many.item()


def test_single_draws_and_arrays_take_the_same_addresses():
    site, sources = Site("a", ""), Sources(step=(Address("a", 3), Address("a", 1)))
    cursors = Cursor(), Cursor()
    for cursor in cursors:
        cursor.begin(Tally(sources, 2.0), ADDRESSED, [])
        cursor.cue(ADDRESSED, 1, [30.0, 10.0])
    singles = [cursors[0].normal(site) for _ in range(60)]
    assert singles == [x for count in (1, 0, 1, 58) for x in cursors[1].normals(site, count)]
    assert singles[:4:2] == [2 * hashed_one(ADDRESSED, 1, key_of("a", i)) for i in (0, 2)]
    assert singles[1:4:2] == [10, 30]
