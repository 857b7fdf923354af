from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from rsrl.sampling.intervals import gamma_interval, heaviness
from rsrl.sampling.weighted import Count, PairedSample, Rows, WeightedSample

EPISODES, LOSS = 1000, 50.0
BOUND = stats.binomtest(0, EPISODES).proportion_ci().high


def sample(hits, failed=None, **fields):
    """Monte Carlo episodes that return about 0, and then episodes with these weights."""
    weights = np.append(np.full(EPISODES, 1 / EPISODES), hits)
    failed = np.arange(len(weights)) >= EPISODES if failed is None else failed
    returns = np.resize(np.linspace(-1, 1, EPISODES), len(weights)) - LOSS * failed
    rows = Rows(returns, weights, weights**2, failed, failed, np.zeros(len(weights), int))
    return WeightedSample(rows, 1 / EPISODES, Count(0, EPISODES), steered=True, **fields)


@pytest.mark.parametrize("count", [0, 1, 9])
def test_a_few_light_failures_bound_the_rate_no_more_than_none(count):
    found = sample(np.full(count, 1e-9))
    assert found.rate().interval[1] == found.bound() == pytest.approx(BOUND)


def test_enough_failures_give_their_own_interval_unless_they_are_doubted():
    found = sample(np.full(100, 1e-9))
    poisson = stats.gamma.ppf([0.025, 0.975], [100, 101]) * 1e-9
    assert found.rate().interval == pytest.approx(poisson)
    assert replace(found, doubted=True).rate().interval == pytest.approx((poisson[0], BOUND))


@pytest.mark.parametrize("hits", [np.zeros(0), np.full(100, 1e-9)])
def test_the_mean_and_the_cvar_allow_for_the_failures_that_the_rate_does(hits):
    found = sample(hits, doubted=True, failure_return=-LOSS)
    assert found.mean().interval[0] == pytest.approx(-LOSS * BOUND, rel=0.03)
    cvar = found.cvar(0.1)
    assert cvar.value - cvar.interval[0] == pytest.approx(LOSS * BOUND / 0.1, rel=0.03)


def test_a_difference_allows_for_failures_of_the_second_policy_that_were_not_met():
    first = sample(np.full(100, 1e-7))
    second = sample(np.full(100, 1e-7), np.zeros(EPISODES + 100, bool), failure_return=-LOSS)
    pairs = PairedSample(first, second, np.arange(EPISODES + 100) < EPISODES)
    assert pairs.rate().value == pytest.approx(-1e-5)
    assert pairs.rate().interval[1] == pytest.approx(BOUND, rel=0.01)
    assert pairs.cvar(0.1).value > 0
    assert pairs.cvar(0.1).interval[0] == pytest.approx(-LOSS * BOUND / 0.1, rel=0.05)


def test_heavy_tailed_terms_widen_the_interval_and_even_ones_do_not():
    rng = np.random.default_rng(0)
    assert heaviness(np.ones(500)) == heaviness(rng.exponential(size=2000)) == 1
    covered = []
    for terms in 1 + rng.pareto(1.3, (300, 200)):
        sums = terms.sum(), terms @ terms
        tops = [gamma_interval(*sums, terms.max() * x)[1] for x in (1, heaviness(terms))]
        covered.append(np.array(tops) > 200 * 1.3 / 0.3)
    before, after = np.sum(covered, axis=0)
    assert after - before > 4 * np.sqrt(after - before)  # the same samples, so only gains count
