import numpy as np
import pytest
from scipy import stats

from rsrl.optimize import minimize_cvar
from rsrl.risk import InputError, OnlineFit, estimate_tail, fit_model, fit_tail

PARETO = "generalized_pareto"
LAWS = {
    "normal": stats.norm(3, 2),
    "student_t": stats.t(4, 3, 2),
    "double_weibull": stats.dweibull(1.3, 3, 2),
    PARETO: stats.genpareto(0.2, 3, 2),
}
COVARIANCE = np.array([[1, 0.3], [0.3, 4]])


def sample(family, n=5000, seed=0):
    return LAWS[family].rvs(n, random_state=np.random.default_rng(seed))


def table(n):
    return np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, n)


@pytest.mark.parametrize("rho", [1e-4, 0.01])
@pytest.mark.parametrize("family", LAWS)
def test_tail_is_that_of_scipys_law_with_the_fitted_parameters(family, rho):
    parameters = fit_model(sample(family), family).parameters
    mass = rho / parameters.pop("mass", 1)
    law = LAWS[family].dist(**parameters)
    estimate = fit_tail(sample(family), rho, family)
    assert estimate.value_at_risk == pytest.approx(law.isf(mass))
    assert estimate.cvar == pytest.approx(law.expect(lb=law.isf(mass), epsabs=0) / mass)


def test_parameters_are_scipys_maximum_likelihood():
    values = sample("student_t")
    fitted = fit_model(values, "student_t").parameters
    assert list(fitted.values()) == pytest.approx(stats.t.fit(values), rel=1e-3)
    fitted = fit_model(values, PARETO).parameters
    shape, _, scale = stats.genpareto.fit(values[values > fitted["loc"]], floc=fitted["loc"])
    assert (fitted["c"], fitted["scale"]) == pytest.approx((shape, scale), rel=2e-3)


@pytest.mark.parametrize("family", LAWS)
def test_intervals_cover_and_a_true_family_seldom_warns(family):
    law, runs = LAWS[family], 50
    truth = law.expect(lb=law.isf(1e-4), epsabs=0) / 1e-4
    found = [fit_tail(sample(family, 2000, seed), 1e-4, family) for seed in range(runs)]
    covered = sum(e.cvar_interval[0] <= truth <= e.cvar_interval[1] for e in found)
    assert stats.binomtest(covered, runs, 0.95).pvalue > 0.001
    assert sum(bool(e.warnings) for e in found) <= stats.binom.isf(0.001, runs, 0.02)


@pytest.mark.parametrize("family", LAWS)
def test_follows_scale_offset_and_sign(family):
    plain = fit_tail(sample(family), 1e-4, family)
    moved = fit_tail(1e-6 - 1e-12 * sample(family), 1e-4, family, tail="lower")
    interval = (1e-6 - np.array(moved.cvar_interval[::-1])) / 1e-12
    assert interval == pytest.approx(plain.cvar_interval, rel=1e-3)


def test_rho_1_is_the_mean():
    assert fit_tail(sample("normal"), 1, "normal").cvar == pytest.approx(sample("normal").mean())


@pytest.mark.parametrize(
    ("law", "n", "rho", "family", "message"),
    [
        (stats.t(3), 5000, 1e-3, "normal", "understates"),
        (stats.uniform(), 5000, 1e-3, "normal", "overstates"),
        (stats.uniform(), 5000, 1e-3, PARETO, "end more abruptly"),
        (stats.pareto(0.7), 5000, 1e-3, PARETO, "may be infinite"),
        (stats.norm(), 5000, 1e-9, "normal", "rests on the family"),
        (stats.norm(), 30, 0.01, "normal", "rests on 30 values"),
    ],
)
def test_warns(law, n, rho, family, message):
    assert message in " ".join(fit_tail(law.rvs(n, random_state=0), rho, family).warnings)


def test_a_double_weibull_understates_apples_tail_and_a_pareto_tail_does_not(shared_table):
    losses = -shared_table("AAPL_yahoo_1980.csv")["Adj Close"].pct_change().dropna()
    assert "understates the data's tail" in fit_tail(losses, 0.001, "double_weibull").warnings[0]
    pareto = fit_tail(losses, 0.001)
    assert pareto.cvar_interval[0] < 0.223374 < pareto.cvar_interval[1]  # the sample's own
    assert not pareto.warnings


@pytest.mark.parametrize("family", LAWS)
def test_online_fit_converges_however_the_stream_is_cut(family):
    values, whole, cut = sample(family, 100_000), OnlineFit(family), OnlineFit(family)
    whole.update(values)
    cut.update(values[0])
    for part in np.split(values[1:], [20, 999, 1500, 60_000]):
        cut.update(part)
        cut.model()
    assert cut.model().parameters == whole.model().parameters
    # The relative root mean square error of the quantile, over ten seeds.
    error = {"normal": 0.0015, "student_t": 0.017, "double_weibull": 0.004, PARETO: 0.032}[family]
    online = whole.model().transform(stats.norm.isf(1e-4))
    assert online == pytest.approx(LAWS[family].isf(1e-4), rel=4 * error)
    assert not whole.model().warnings


def test_online_covariance_is_numpys():
    rows, online = 1e6 + table(5555), OnlineFit("normal")
    for part in np.array_split(rows, 7):
        online.update(part)
    np.testing.assert_allclose(online.model().covariance, np.cov(rows.T, bias=True), rtol=1e-6)
    np.testing.assert_allclose(online.model().mean, rows.mean(axis=0), rtol=1e-12)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        online.update([1, 2, 3])


@pytest.mark.parametrize("family", LAWS)
def test_the_estimator_runs_under_a_model(family):
    model = fit_model(sample(family), family)
    estimate = estimate_tail(lambda x: x[:, 0], inputs=model, rho=1e-5, seed=0)
    expected = fit_tail(sample(family), 1e-5, family).cvar
    assert abs(estimate.cvar - expected) < np.ptp(estimate.cvar_interval) < 0.04 * expected


def test_a_model_of_the_lower_tail_mirrors_one_of_the_upper():
    z, values = np.linspace(-6, 6, 25), sample("student_t")
    lower, upper = fit_model(values, PARETO, tail="lower"), fit_model(-values, PARETO)
    np.testing.assert_allclose(lower.transform(z), -upper.transform(-z))
    assert lower.transform(np.zeros(1)) == pytest.approx(np.median(values), abs=0.01)


def test_a_poor_models_warning_reaches_the_estimate():
    rows = np.column_stack([sample("normal"), -np.abs(sample("student_t"))])
    online = OnlineFit("normal")
    online.update(rows)
    for model in (fit_model(rows, "normal"), online.model()):
        estimate = estimate_tail(lambda x: x[:, 0], inputs=model, budget=2000, seed=0)
        assert estimate.warnings[0].startswith("in column 1, the normal fit")


def test_minimize_cvar_runs_under_a_model():
    model = fit_model(table(5000), "normal")

    def cvar(share):
        weights = np.array([share, 1 - share])
        spread = np.sqrt(weights @ model.covariance @ weights)
        return weights @ model.mean + spread * stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4

    def loss(x, returns):
        return x[:, 0] * returns[:, 0] + (1 - x[:, 0]) * returns[:, 1]

    result = minimize_cvar(loss, [0.0], inputs=model, rho=1e-4, budget=50_000, seed=0)
    assert cvar(result.x[0]) < 1.01 * min(map(cvar, np.linspace(0, 1, 201)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_tail([]), "empty"),
        (lambda: fit_tail([1, 2, 3]), "at least 10"),
        (lambda: fit_tail([5] * 100, family="normal"), "not all equal"),
        (lambda: fit_tail([1, np.nan]), r"values\[1\] is nan"),
        (lambda: fit_tail(range(1000), 0.2, fraction=0.1), "beyond the fitted tail"),
        (lambda: fit_tail(range(1000), family="weibull"), "did you mean"),
        (lambda: fit_tail(range(1000), family="normal", fraction=0.1), "fraction applies"),
        (lambda: fit_model(range(1000), "normal", tail="lower"), "tail applies"),
        (lambda: fit_model(table(100), "student_t"), "only family='normal'"),
        (lambda: fit_model([[1, 2], [3, np.inf]], "normal"), r"values\[:, 1\]\[1\] is inf"),
        (lambda: fit_model([[1, 2], [3]], "normal"), "differ in length"),
        (lambda: OnlineFit("normal").model(), "at least 10 values, got 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
