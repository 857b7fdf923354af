import numpy as np
import pytest
from scipy.stats import norm
from toys import Drift, still

import rsrl
from rsrl.audit.diagnostics import loose_bound
from rsrl.sampling.intervals import UNSEEN, Figure, gamma_interval, rare_rate

HEAVIEST = 1e-3


def top(hits):
    return rare_rate(hits.sum(), hits @ hits, hits.max(initial=0), HEAVIEST, hits).interval[1]


@pytest.mark.parametrize("weight", [1e-15, 1e-8, HEAVIEST])
def test_one_failure_bounds_the_rate_no_more_than_none(weight):
    assert top(np.zeros(0)) == pytest.approx(UNSEEN * HEAVIEST)
    assert top(np.array([weight])) > 0.999 * UNSEEN * HEAVIEST


def test_the_bound_comes_down_as_failures_agree_and_ten_are_trusted():
    tops = [top(np.full(count, 1e-9 / count)) for count in range(1, 11)]
    assert np.all(np.diff(tops) < 0)
    assert tops[-1] == pytest.approx(gamma_interval(1e-9, 1e-19, 1e-10)[1])


@pytest.mark.parametrize(
    ("rate", "high", "told"), [(0, 0.01, 1), (1e-7, 0.01, 1), (1e-7, 1e-6, 0), (0.005, 0.01, 0)]
)
def test_a_bound_that_plain_sampling_would_far_improve_says_so(rate, high, told):
    assert len(loose_bound(Figure(rate, (0, high), 1), 8000)) == told


class TwoWays(Drift):
    """A rare start fails at once, and far more often a burst that no shift can aim at does."""

    BURST = 1e-7

    def reset(self, *, seed=None, options=None):
        start = super().reset(seed=seed)
        self.doomed = self.np_random.standard_normal() > 5.5
        return start

    def step(self, action):
        self.t += 1
        burst = 0 < self.np_random.random(20)[0] - 0.3 < self.BURST
        return np.zeros(1), 1.0, bool(self.doomed or burst), self.t == 10, {}


def test_failures_that_the_scenario_does_not_cause_are_not_ruled_out():
    result = rsrl.evaluate(still, TwoWays, episodes=3000, seed=0, splitting=False, workers=1)
    assert 0 < result.failure_rate < 1e-7  # it finds only the rare start
    assert result.failure_interval[1] > 10 * TwoWays.BURST
    assert any("not the noise of each step" in text for text in result.warnings)
    assert result.failure_interval[1] < 4 * 3.7 / 3000  # half of the estimate's episodes are plain


def test_the_cvar_allows_for_the_failures_that_the_rate_does():
    result = rsrl.evaluate(still, TwoWays, episodes=3000, seed=0, splitting=False, workers=1)
    lost = 9 * norm.sf(5.5) + sum(range(10)) * TwoWays.BURST  # steps, and so return
    assert result.cvar_interval[0] < 10 - lost / result.rho < result.cvar


def test_an_audit_does_not_stop_on_a_precision_that_unsteered_noise_denies():
    options = {"episodes": 3000, "seed": 0, "splitting": False, "workers": 1}
    result = rsrl.evaluate(still, TwoWays, precision=0.9, **options)
    assert result.stopped == "budget"
    assert any("short of precision" in text for text in result.warnings)


def test_a_comparison_does_not_rule_them_out_either():
    result = rsrl.compare(still, still, TwoWays, episodes=3000, seed=0, workers=1)
    assert 0 < result.failure_rate.first < 1e-7
    assert sum("not the noise of each step" in text for text in result.warnings) == 2


def test_a_comparison_shows_no_lead_in_cvar_that_unsteered_noise_could_undo():
    class Cushioned(TwoWays):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + self.doomed * float(action[0]), *rest

    result = rsrl.compare(still, np.ones_like, Cushioned, episodes=3000, seed=0, workers=1)
    assert result.cvar.difference > 0
    for cvar, rate in zip(result.cvar.interval, result.failure_rate.interval, strict=True):
        assert cvar == pytest.approx(8.5 * rate / result.rho, rel=0.1)  # failures lose 9 and 8
