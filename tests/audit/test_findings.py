"""A sampler's findings are checked against the audit's other episodes."""

import numpy as np
import pytest
from toys import Bet, still

from rsrl.audit.findings import Findings
from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.sampling.space import Batch
from rsrl.sampling.tally import Tally


def batch(failures, weight=1.0, count=1000):
    simulator, failed = Simulator(Bet(ruin=-1), 1, None), np.arange(count) < failures
    tapes = Tapes.of(-2.0 * failed[:, None], np.arange(count))
    done = bind(still, simulator, True).run(simulator, tapes)
    return Batch(tapes, done, np.where(failed, weight, 1.0), count, failed | True)


def tally(*arguments):
    made = Tally(np.random.default_rng(0))
    made.add(batch(*arguments))
    return made


def findings(counted, rounds=(), steered=100):
    monte_carlo, own = Findings.of_monte_carlo(tally(counted), None), tally(steered, 1e-4)
    return monte_carlo.steered(own, own, 2.0, False).checked(monte_carlo, rounds)


@pytest.mark.parametrize("counted", [0, 1])
def test_a_failure_that_chance_explains_changes_nothing(counted):
    found = findings(counted, [batch(50, 2e-4)])
    assert (found.rival, found.sample.rate().value) == (0, pytest.approx(1e-5))
    assert found.sample.rate().interval[1] < 2e-5


def test_monte_carlo_s_figures_are_given_where_it_shows_more_failures():
    found = findings(3)
    assert (found.rival, found.sample.rate().value) == (0.003, 0.003)
    assert findings(1, steered=0).sample.rate().value == 0.001


def test_a_round_of_the_search_that_shows_more_takes_the_interval_to_the_bound():
    found = findings(0, [batch(50, 2e-3)])
    assert found.rival == pytest.approx(1e-4)
    assert found.sample.rate().interval[1] == found.sample.bound()
