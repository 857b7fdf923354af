import numpy as np
import pytest
from scipy import stats

from rsrl.risk.sampling.facets import facet_exceedance

DIM = 50
AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((DIM, 4))).Q


@pytest.mark.parametrize("seed", range(3))
def test_modes_spread_over_all_inputs_are_all_found(seed):
    depths, slopes, calls = np.array([4.2, 4.2, 4.3, 4.4]), np.array([1, 1.2, 1.4, 1.6]), []

    def loss(z):
        calls.append(len(z))
        return np.max(slopes * (z @ AXES - depths), axis=1)

    found = facet_exceedance(loss, DIM, 12_000, np.random.default_rng(seed))
    truth = 1 - stats.norm.cdf(depths).prod()
    assert abs(found.probability - truth) < np.ptp(found.interval) < truth / 2
    assert found.calls == sum(calls) == 12_000


@pytest.mark.parametrize("truth", [0.7, 1e-12])
def test_common_and_very_rare_events_are_within_reach(truth):
    depth = stats.norm.isf(truth)
    found = facet_exceedance(lambda z: z @ AXES[:, 0] - depth, DIM, 8000, np.random.default_rng(0))
    assert abs(found.probability - truth) < np.ptp(found.interval) < truth / 2


def test_a_loss_that_gives_no_hint_is_sampled_plainly_and_warns():
    found = facet_exceedance(lambda z: -np.ones(len(z)), DIM, 8000, np.random.default_rng(0))
    assert found.probability == 0 < found.interval[1]
    assert "no sampled loss passed" in " ".join(found.warnings)
