"""The sequential test and the bisection, on coin flips whose rates are known."""

from functools import partial

import numpy as np
import pytest
from scipy.stats import binom, norm

from rsrl.studies.stress.bisection import Bisection, Trial
from rsrl.studies.stress.ranges import Range
from rsrl.studies.stress.sequential import Verdict, decide, fewest_to_tolerate

LIMIT = 0.05


def test_at_the_limit_itself_a_verdict_is_rare_however_long_the_test_runs():
    rng, runs = np.random.default_rng(0), 400
    verdicts = [decide(rng.random(2000) < LIMIT, LIMIT)[0] for _ in range(runs)]
    for wrong in (Verdict.TOLERATED, Verdict.BROKEN):
        assert verdicts.count(wrong) <= binom.isf(1e-3, runs, 1 / 40)


@pytest.mark.parametrize("limit", [1e-5, 0.01, 0.5, 0.99])
def test_clear_cases_are_decided_soon(limit):
    assert fewest_to_tolerate(limit) < 4.2 / limit + 3
    assert decide(np.zeros(fewest_to_tolerate(limit), bool), limit)[0] is Verdict.TOLERATED
    assert decide(np.ones(1000, bool), limit)[0] is Verdict.BROKEN


def searched(levels, rate, seed, piece=100):
    flips = {}

    def trial(level):
        flips[made := Trial(None, LIMIT)] = np.random.default_rng([seed, len(flips)]).random(
            2000
        ) < rate(level)
        return made

    search = Bisection(levels, LIMIT, trial)
    while wanted := search.wanted():
        first = len(wanted.failed)
        wanted.add(first + piece, flips[wanted][first + piece : first + 2 * piece])  # out of turn
        wanted.add(first, flips[wanted][first : first + piece])
    return search.limit()


def test_a_known_tolerance_is_bracketed_in_18_of_20_runs():
    levels, truth = Range("x", 0, 10, 0.01), 1 / norm.isf(LIMIT)
    found = [searched(levels, lambda x: norm.sf(1 / x) if x else 0, seed) for seed in range(20)]
    assert sum(x.tolerates < truth < x.breaks_at and x.settled for x in found) >= 18


def test_the_result_does_not_depend_on_how_episodes_are_shared_out():
    run = partial(searched, Range("x", 0, 1, 0.01), lambda x: x**2, 0)
    assert run(piece=7) == run(piece=200)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x: float(x > 17), (17, 18, True)),
        (lambda x: 0, (50, None, True)),
        (lambda x: 1, (None, 0, True)),
        (lambda x: LIMIT, (None, None, False)),
    ],
)
def test_whole_levels_and_the_ends_of_a_range(rate, expected):
    found = searched(Range("x", 0, 50, 1, whole=True), rate, 0)
    assert (found.tolerates, found.breaks_at, found.settled) == expected
