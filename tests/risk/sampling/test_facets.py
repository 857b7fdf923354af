import numpy as np
import pytest
from scipy import stats

from rsrl.risk.sampling.facets import facet_proposal

DIM = 50
AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((DIM, 4))).Q


def finds(truth, loss, budget, seed=0):
    """Within four standard errors, which are under an eighth of the truth."""
    rng = np.random.default_rng(seed)
    z, weights = facet_proposal(loss, DIM, budget, rng).draw(3000, rng)
    terms = weights * (loss(z) > 0)
    return abs(terms.mean() - truth) < 4 * stats.sem(terms) < truth / 2


@pytest.mark.parametrize("seed", range(3))
def test_modes_spread_over_all_inputs_are_all_found(seed):
    depths, slopes, calls = np.array([4.2, 4.2, 4.3, 4.4]), np.array([1, 1.2, 1.4, 1.6]), []

    def loss(z):
        calls.append(len(z))
        return np.max(slopes * (z @ AXES - depths), axis=1)

    assert finds(1 - stats.norm.cdf(depths).prod(), loss, 12_000, seed)
    assert sum(calls[:-1]) <= 0.75 * 12_000


@pytest.mark.parametrize("truth", [0.7, 1e-12])
def test_common_and_very_rare_events_are_within_reach(truth):
    assert finds(truth, lambda z: z @ AXES[:, 0] - stats.norm.isf(truth), 8000)


def test_a_loss_that_gives_no_hint_is_sampled_plainly():
    rng = np.random.default_rng(0)
    assert not facet_proposal(lambda z: -np.ones(len(z)), DIM, 8000, rng).means.any()
