import numpy as np
import pytest
from scipy import stats

from rsrl.risk import InputError
from rsrl.risk.inputs import resolve_inputs


@pytest.mark.parametrize(
    "law",
    [stats.expon(), stats.t(4), stats.gamma(3), stats.f(5, 8), stats.moyal(), stats.invgauss(0.15)],
    ids=lambda law: law.dist.name,
)
def test_both_tails_are_accurate_even_where_scipys_quantile_is_not(law):
    masses = np.array([0.3, 1e-6, 1e-12, 1e-25])
    z = stats.norm.isf(masses)[:, None]
    transform = resolve_inputs(None, law)[1]
    np.testing.assert_allclose(law.sf(transform(z)[:, 0]), masses, rtol=1e-5)
    # Towards a finite end the quantile is SciPy's own, which before 1.17 is off by 2e-5.
    np.testing.assert_allclose(law.cdf(transform(-z[:3])[:, 0]), masses[:3], rtol=1e-4)


@pytest.mark.parametrize("law", [stats.poisson(3), stats.geom(0.5), stats.rice(1), stats.fisk(3)])
def test_values_stay_finite_and_ordered_beyond_what_scipy_can_compute(law):
    values = resolve_inputs(None, law)[1](np.linspace(-12, 12, 49)[:, None])[:, 0]
    assert np.isfinite(values).all()
    assert np.all(np.diff(values) >= 0)


def test_columns_stand_side_by_side():
    covariance = [[1, 0.8], [0.8, 4]]
    dim, transform = resolve_inputs(
        None, [stats.norm(5, 2), stats.multivariate_normal([1, 2], covariance)]
    )
    mean = transform(np.zeros((1, dim)))
    root = transform(np.eye(dim)) - mean
    np.testing.assert_allclose(mean, [[5, 1, 2]])
    np.testing.assert_allclose(root.T @ root, [[4, 0, 0], [0, 1, 0.8], [0, 0.8, 4]], atol=1e-12)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_takes_scipys_random_variables():
    transform = resolve_inputs(None, stats.Normal(mu=1, sigma=2))[1]
    np.testing.assert_allclose(transform(np.array([[-7.0], [7]])), [[-13], [15]])


@pytest.mark.parametrize("law", ["norm", 3, stats.t, stats.norm(0, -1), stats.norm([0, 1])])
def test_names_an_input_that_is_no_distribution(law):
    with pytest.raises(InputError, match=r"inputs\[1\] must be"):
        resolve_inputs(None, [stats.norm(), law])
