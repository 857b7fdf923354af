import numpy as np
import pytest
from scipy import stats

from rsrl.risk.sampling.modes import fit_modes
from rsrl.risk.sampling.proposal import Proposal, Spread, denoise

MEANS = np.array([[2.0, 0, -1], [-3, 1, 0]])
SHARES = np.array([0.7, 0.3])
AXES = np.array([[[1.0, 1, 0], [2, -2, 1]], [[0, 0, 3], [0, 0, 0]]])
SHIFTED = Proposal(MEANS, SHARES)
WIDENED = Proposal(MEANS, SHARES, spread=Spread(np.array([1.0, 2.5]), AXES))


@pytest.mark.parametrize(
    ("proposal", "covariances"),
    [
        (SHIFTED, [np.eye(3)] * 2),
        (WIDENED, [np.eye(3) + AXES[0].T @ AXES[0], 2.5 * np.eye(3) + AXES[1].T @ AXES[1]]),
    ],
)
def test_weights_and_draws_follow_the_stated_mixture(proposal, covariances):
    z, weights = proposal.draw(50_000, np.random.default_rng(0))
    laws = list(map(stats.multivariate_normal, [np.zeros(3), *MEANS], [np.eye(3), *covariances]))
    shares = [0.1, *(0.9 * SHARES)]
    density = sum(share * law.pdf(z) for share, law in zip(shares, laws, strict=True))
    np.testing.assert_allclose(weights, laws[0].pdf(z) / density, rtol=1e-9)

    products = z[:, :, None] * z[:, None, :]
    moments = [law.cov + np.outer(law.mean, law.mean) for law in laws]
    error = products.mean(axis=0) - np.tensordot(shares, moments, 1)
    assert np.all(np.abs(error) < 4 * stats.sem(products))


def test_a_blend_has_the_blended_density():
    z = np.random.default_rng(0).normal(size=(20, 3))
    expected = 1 / (0.75 / SHIFTED.weights(z) + 0.25 / WIDENED.weights(z))
    np.testing.assert_allclose(SHIFTED.blend(WIDENED, 0.25).weights(z), expected)


def test_weights_stay_bounded_far_from_every_component():
    assert SHIFTED.weights(np.array([[0, -1e3, 1e3]])) == pytest.approx(10)
    assert np.all(Proposal.nominal(3).draw(5, np.random.default_rng(0))[1] == 1)


def test_denoising_keeps_a_sparse_shift_and_removes_the_noise():
    truth = np.where(np.arange(500) < 3, 2.0, 0)
    noisy = truth + np.random.default_rng(0).normal(size=500) / 10
    assert np.sum((denoise(noisy, 100) - truth) ** 2) < 0.1 * np.sum((noisy - truth) ** 2)


def test_fit_splits_two_modes_and_leaves_one_whole():
    noise = np.random.default_rng(0).normal(size=(400, 5))
    shift = np.outer(np.resize([4, -4], 400), np.eye(5)[0])
    two = Proposal.fit(noise + shift, np.ones(400), components=4)
    assert sorted(two.means[:, 0]) == pytest.approx([-4, 4], abs=4 / np.sqrt(200))
    assert len(Proposal.fit(noise + abs(shift), np.ones(400), components=4).means) == 1


def test_fit_modes_finds_a_light_mode_among_many_dimensions():
    rng = np.random.default_rng(0)
    centres, mode = 5 * np.eye(200)[:3], np.arange(300) % 3
    z = rng.normal(size=(300, 200)) + centres[mode]
    proposal = fit_modes(z, np.array([1, 0.5, 0.005])[mode], rng)
    distances = np.linalg.norm(proposal.means[:, None] - centres, axis=2)
    assert distances.min(axis=0).max() < 1  # the raw mean of 100 points is off by 1.4
