import numpy as np
import pytest

from rsrl.audit.intervals import UNSEEN, gamma_interval, rare_rate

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
