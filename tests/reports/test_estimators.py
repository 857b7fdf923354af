import io

import numpy as np
import pytest

from rsrl.reports.estimators import convergence, proposal_against_tail
from rsrl.risk import InputError, estimate_exceedance, estimate_tail
from rsrl.risk.sampling.proposal import Proposal


def first(z):
    return z[:, 0]


@pytest.mark.parametrize(
    ("estimator", "options", "field"),
    [
        (estimate_tail, {"rho": 1e-5}, "cvar"),
        (estimate_exceedance, {"threshold": 4}, "probability"),
    ],
)
def test_convergence_ends_at_the_result(estimator, options, field):
    steps = []
    result = estimator(first, dim=2, seed=0, callback=lambda e, _: steps.append(e), **options)
    figure = convergence(steps)
    figure.savefig(io.BytesIO())
    for ax in figure.axes:
        assert tuple(ax.lines[0].get_xydata()[-1]) == (result.calls, getattr(result, field))
    assert len(figure.axes[1].lines[0].get_xdata()) == sum(not e.warnings for e in steps)


def test_the_tail_is_drawn_where_the_loss_passes_the_threshold():
    figure = proposal_against_tail(first, 4, Proposal(np.array([[4.0, 0]]), np.ones(1)))
    figure.savefig(io.BytesIO())
    mesh, boundary = figure.axes[0].collections
    np.testing.assert_allclose(boundary.get_paths()[0].vertices[:, 0], 4)
    assert mesh.get_coordinates()[1:, 1:, 0][~mesh.get_array().mask].min() > 4


def test_bad_input():
    with pytest.raises(InputError, match="empty"):
        convergence([])
    with pytest.raises(InputError, match="needs dim=2"):
        proposal_against_tail(first, 1, Proposal.nominal(3))
    with pytest.raises(InputError, match="never passes 9"):
        proposal_against_tail(first, 9, Proposal.nominal(2))
