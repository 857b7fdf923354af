import numpy as np
import pytest
from scipy import stats

from rsrl.risk.sampling.sampler import TailSampler


def test_it_climbs_to_a_far_tail_and_follows_it_as_it_moves():
    rng, rho, sampler = np.random.default_rng(0), 1e-6, TailSampler.start(5, 4)
    quantile = stats.norm.isf(rho)
    for offset in (0, -10):
        cvars = []
        for _ in range(80):
            z, weights = sampler.proposal.draw(256, rng)
            terms = sampler.update(z, weights, z[None, :, 0] + offset, rho)
            cvars.append(sampler.threshold + terms.mean() - offset)
        error = np.std(cvars[40:]) / np.sqrt(40)
        assert error < 0.01
        assert np.mean(cvars[40:]) == pytest.approx(stats.norm.pdf(quantile) / rho, abs=4 * error)


def test_plain_sampling_always_keeps_a_tail_to_learn_from():
    rng, sampler = np.random.default_rng(0), TailSampler.start(2, 0)
    for fall in range(20):
        z, weights = sampler.proposal.draw(128, rng)
        assert np.all(weights == 1)
        assert np.count_nonzero(sampler.update(z, weights, z[None, :, 0] - fall, 1e-6)) >= 8
