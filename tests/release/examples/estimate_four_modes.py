"""A one-in-a-million tail with four unequal modes, and two figures of how it is found.

python examples/estimate_four_modes.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

from rsrl import estimate_tail
from rsrl.reports.estimators import convergence, proposal_against_tail


def loss(z):
    """The worst of four limits on the sum and the difference of two inputs."""
    u, v = (z[:, 0] + z[:, 1]) / np.sqrt(2), (z[:, 0] - z[:, 1]) / np.sqrt(2)
    return np.max([u, -u - 0.15, v - 0.3, -v - 0.45], axis=0)


steps = []
tail = estimate_tail(loss, dim=2, rho=1e-6, seed=0, callback=lambda *step: steps.append(step))
low, high = tail.cvar_interval
print(f"VaR {tail.value_at_risk:.3f}, CVaR {tail.cvar:.3f} ({low:.3f} to {high:.3f})")

estimates, proposals = zip(*steps, strict=True)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs")
folder.mkdir(parents=True, exist_ok=True)
convergence(estimates).savefig(folder / "estimator-convergence.png")
figure = proposal_against_tail(loss, tail.value_at_risk, proposals[-1])
figure.savefig(folder / "estimator-proposal.png")
print(f"figures are in {folder}")
