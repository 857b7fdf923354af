"""Figures of an estimator at work, from what its ``callback`` was given."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, InputError, Seed, check_losses, make_rng
from rsrl.core.results import Exceedance, TailEstimate, figure_of
from rsrl.reports.figures import BLUE, GREY, RED, panels
from rsrl.risk.sampling.proposal import Proposal

__all__ = ["convergence", "proposal_against_tail"]


def convergence(
    estimates: Sequence[TailEstimate] | Sequence[Exceedance], truth: float | None = None
) -> Figure:
    """Successive estimates with their intervals: all of them, then those with no warning.

    Returns:
        The figure, with a line at ``truth`` if that is given.

    Raises:
        InputError: there is no estimate.
    """
    if not estimates:
        raise InputError("estimates is empty; collect them with the estimator's callback")
    calls = np.array([estimate.calls for estimate in estimates])
    trusted = np.array([not estimate.warnings for estimate in estimates])
    value, low, high = np.transpose([figure_of(estimate) for estimate in estimates])
    views = [np.ones(len(calls), bool), *([trusted] if 1 < trusted.sum() < len(calls) else [])]
    figure, axes = panels(1, len(views), 3.4)
    for ax, rows, title in zip(axes, views, ("Every estimate", "With no warning"), strict=False):
        ax.plot(calls[rows], value[rows], color=BLUE, label="estimate")
        band = calls[rows], low[rows], high[rows]
        ax.fill_between(*band, color=BLUE, alpha=0.2, lw=0, label="95% interval")
        if truth is not None:
            ax.axhline(truth, color=GREY, linestyle="--", label="truth")
        ax.set(xlabel="values used", title=title)
        ax.locator_params(axis="x", nbins=5)
    if not trusted.all():
        axes[0].plot(calls[~trusted], value[~trusted], "x", color=RED, label="carries a warning")
    if isinstance(estimates[0], TailEstimate):
        axes[0].set_ylabel(f"CVaR at rho = {estimates[0].rho:g}")
    else:
        axes[0].set_ylabel(f"P(loss > {estimates[0].threshold:g})")
        if value.any():
            axes[0].set_yscale("log")
    axes[0].legend(frameon=False)
    return figure


def proposal_against_tail(
    loss: Callable[[Array], ArrayLike], threshold: float, proposal: Proposal, seed: Seed = 0
) -> Figure:
    """For a loss of two standard normals: where ``loss > threshold``, and where the proposal goes.

    The loss is called on a grid of 90,000 points.

    Returns:
        The figure, with the two side by side.

    Raises:
        InputError: the proposal is not in two dimensions, or the loss stays under the threshold.
    """
    if proposal.means.shape[1] != 2:
        raise InputError(f"this figure needs dim=2, and the proposal has {proposal.means.shape[1]}")
    reach = float(np.abs(proposal.means).max()) + 3.5
    side = np.linspace(-reach, reach, 300)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    losses = check_losses(loss(grid.copy()), grid).reshape(len(side), -1)
    density = np.exp(-0.5 * np.add.outer(side**2, side**2)) * (losses > threshold)
    if not density.any():
        raise InputError(f"the loss never passes {threshold:g} near the proposal; lower threshold")

    figure, (tail, drawn) = panels(1, 2, 4.6, sharex=True, sharey=True)
    relative = np.ma.masked_less(density / density.max(), 1e-4)
    image = tail.pcolormesh(side, side, relative, cmap="Oranges", norm="log", rasterized=True)
    figure.colorbar(image, ax=tail, shrink=0.8, label="density, relative to its peak")
    drawn.plot(*proposal.draw(2000, make_rng(seed))[0].T, ".", color=BLUE, markersize=2)
    for ax, title in ((tail, "The true tail"), (drawn, "Draws from the proposal")):
        ax.contour(side, side, losses, [threshold], colors=RED, linewidths=1)
        ax.set(title=title, xlabel="z[0]", aspect="equal")
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    tail.set_ylabel("z[1]")
    return figure
