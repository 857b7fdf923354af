"""Sharing episodes among proposals."""

from types import SimpleNamespace

import numpy as np
import pytest

from rsrl.sampling.shares import Variance
from rsrl.sampling.space import Batch


@pytest.mark.parametrize("ratio", [1e3, 1e250])
def test_the_proposal_that_found_the_failure_gets_the_episodes_however_far_fetched_it_is(ratio):
    ratios = np.array([[1, ratio, 0], [1, 0, 0], [1, 0, 2]])
    done = SimpleNamespace(failed=np.array([True, False, False]))
    trial = Batch(None, done, 1 / ratios.mean(axis=1), 3, None)
    variance = Variance.of_rate(trial, ratios)
    odds = variance.best_odds(0.4)
    assert odds.argmax() == 0
    assert 0 < variance.under(0.4, odds) < variance.under(1, odds) < np.inf
