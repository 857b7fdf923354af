import numpy as np
import pytest
from scipy import stats
from toys import Bet, Dare, Parts

from rsrl.agents import PolicyAdapter, compare, evaluate
from rsrl.optimize import minimize_cvar


def stake(size):
    return PolicyAdapter(lambda seen: np.full(seen.shape, size), batched=True)


def near(truth, found):
    """Within four standard errors, and those too few to take the difference for none."""
    return abs(found.difference - truth) <= np.ptp(found.interval) < abs(truth)


def test_a_far_tail_s_difference_matches_its_closed_form_and_pairing_pays():
    rho = 1e-5
    depth = stats.norm.pdf(stats.norm.isf(rho)) / rho
    result = compare(stake(0.5), stake(0.45), Bet, rho, 6000, seed=0)
    assert (result.sampling, result.warnings) == ("importance", ())
    assert 11_900 < result.calls <= 12_000
    assert near(-0.0025, result.mean)
    assert near(-0.0025 + 0.01 * depth, result.cvar)
    alone = evaluate(stake(0.5), Bet, rho, 6000, seed=0)
    assert np.ptp(result.cvar.interval) < np.ptp(alone.cvar_interval) / 3


@pytest.mark.parametrize("rho", [1e-3, 1])
def test_policies_that_fail_in_opposite_ways_are_both_searched(rho):
    result = compare(stake(1 / 4), stake(-1 / 4.3), Dare, rho, 4000, seed=0)
    rates = result.failure_rate
    assert (rates.first, rates.second) == pytest.approx(stats.norm.sf([4, 4.3]), rel=0.3)
    assert near(stats.norm.sf(4.3) - stats.norm.sf(4), rates)
    assert rates.interval[1] < 0


@pytest.mark.parametrize(("rho", "episodes", "runs"), [(0.2, 500, 60), (1e-3, 1000, 20)])
def test_the_intervals_cover_95_percent(rho, episodes, runs):
    depth = stats.norm.pdf(stats.norm.isf(rho)) / rho
    truths = {"mean": 0, "cvar": 0.1 * depth, "failure_rate": stats.norm.sf([2.5, 2]) @ [1, -1]}
    hits = dict.fromkeys(truths, 0)
    for seed in range(runs):
        result = compare(stake(0.5), stake(0.4), Dare, rho, episodes, seed=seed)
        for name, truth in truths.items():
            low, high = getattr(result, name).interval
            hits[name] += low <= truth <= high
    assert min(hits.values()) >= stats.binom.ppf(1e-3, runs, 0.95)


def test_a_policy_does_not_differ_from_itself():
    result = compare(stake(0.5), stake(0.5), lambda: Bet(False, ruin=-1), 0.2, 300, seed=0)
    for figure in (result.mean, result.cvar):
        assert figure.interval[0] < figure.difference == 0 < figure.interval[1] < 0.02
    assert result.failure_rate.first == result.failure_rate.second > 0


def test_no_failure_on_either_side_is_not_certainty():
    result = compare(stake(0.5), stake(0.4), Bet, 1, 100, seed=0)
    high = stats.binomtest(0, 100).proportion_ci().high
    assert result.failure_rate.interval == pytest.approx((-high, high))


def test_a_warning_names_its_policy():
    warnings = compare(stake(0.1), stake(0.45), Dare, 0.5, 300, seed=0).warnings
    assert [text[:40] for text in warnings] == ["second policy: the failure rate rests on"]


def test_results_show_themselves_as_text_and_in_jupyter():
    class Odd(Parts):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, info | {"metrics": {"<script>": 1.0}}

    result = evaluate(stake(1), Odd, 0.01, 900, seed=0)
    for text in (str(result), result._repr_html_()):
        assert all(x in text for x in (f"{result.cvar:.5g}", "wind", "too small"))
    assert "&lt;script&gt;" in result._repr_html_()
    both = compare(stake(0.5), stake(0.4), Bet, 0.5, 50, seed=0)
    assert f"{both.cvar.difference:.5g}" in both._repr_html_()
    least = minimize_cvar(lambda x, z: (x * z)[:, 0], [1.0], 1, budget=3000, seed=0)
    assert f"{least.x[0]:.5g}" in least._repr_html_()
