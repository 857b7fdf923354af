"""The gate's arithmetic, and the words that tell the interval from the failure bound."""

from dataclasses import replace

import pytest
from scipy import stats

import rsrl
from rsrl.studies.gate import fewest_to_prove, gate, likely_to_prove, passed, proved
from rsrl.studies.verdict import effort, verdict


def top(failures, episodes):
    return stats.beta.ppf(0.975, failures + 1, episodes - failures)


@pytest.fixture(scope="module")
def counted():
    return rsrl.evaluate(lambda _: 0, "CartPole-v1", rho=0.5, episodes=20, seed=0)


@pytest.fixture
def searched(counted):
    return replace(
        counted,
        sampling="importance",
        failure_sampling="importance",
        failure_rate=2e-5,
        failure_interval=(1e-5, 3e-5),
        failure_bound=1e-3,
        warnings=(),
    )


@pytest.mark.parametrize("limit", [0.5, 0.01, 3e-5, 1e-7])
def test_one_episode_fewer_than_the_fewest_proves_nothing(limit):
    fewest = fewest_to_prove(limit)
    assert top(0, fewest) < limit <= top(0, fewest - 1)
    assert likely_to_prove(limit, 0) == fewest


def test_a_limit_of_one_takes_one_episode():
    assert fewest_to_prove(1) == likely_to_prove(1, 0.9) == 1


@pytest.mark.parametrize("rate", [1e-5, 1e-4, 3e-4, 8e-4])
def test_the_advised_episodes_usually_prove_the_limit(rate):
    episodes = likely_to_prove(1e-3, rate)
    assert top(stats.binom.ppf(0.66, episodes, rate), episodes) < 1e-3


@pytest.mark.parametrize(("limit", "rate"), [(1e-3, 1e-3), (1e-3, 0.999999e-3), (1e-12, 0)])
def test_some_proofs_are_out_of_reach(limit, rate):
    assert likely_to_prove(limit, rate) is None


@pytest.mark.parametrize(
    ("limit", "passes", "is_proved", "words"),
    [
        (5e-6, False, False, "begins at 0.001%"),
        (1.5e-5, False, False, "out of reach at the estimated rate"),
        (2.5e-5, False, False, "More episodes may settle it"),
        (1e-4, True, False, "A proof takes 36,887 Monte Carlo episodes if none fails, and about"),
        (1e-3, True, True, "This is proved"),
    ],
)
def test_the_gate_s_words_agree_with_its_outcome(searched, limit, passes, is_proved, words):
    assert (passed(searched, limit), proved(searched, limit)) == (passes, is_proved)
    assert words in gate(searched, limit)
    assert gate(searched, limit).startswith("Passed") == passes
    assert gate(searched, limit, require_proof=True).startswith("Passed") == is_proved


def test_a_bound_under_the_limit_proves_nothing_if_the_interval_is_not(searched):
    assert proved(replace(searched, failure_interval=(1e-5, 0.01)), 0.005) is False


def test_the_verdict_tells_the_interval_from_the_bound(searched):
    words = verdict(searched)
    assert "That interval covers the ways to fail that the search found" in words
    assert "The failure bound is 0.1%" in words
    assert "doubt" not in words
    assert "2 warnings cast doubt" in verdict(searched, warnings=2)


def test_a_monte_carlo_verdict_has_one_figure_for_both(counted):
    assert "the interval's top is also the failure bound" in verdict(counted)
    assert "plain" not in verdict(counted) + effort(counted)
