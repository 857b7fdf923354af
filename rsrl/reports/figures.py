"""Figures of training and of returns. They use no pyplot, so they touch no global state."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from rsrl.agents import Evaluation, Iteration
from rsrl.core.checks import Array, Info
from rsrl.core.wording import number, percent

BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#6b7280"
PHONE = 5.2  # inches: at this width, a figure's text can be read on a phone


def as_text(text: str) -> str:
    """Matplotlib would take what lies between two dollar signs for a formula."""
    return text.replace("$", r"\$")


def panels(
    rows: int, columns: int, height: float, width: float = 9.5, **sharing: object
) -> tuple[Figure, Array]:
    """A figure, by default of the page's width, and its axes in a flat array."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **Info(sharing)).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
    return figure, axes


def learning_curves(history: Sequence[Iteration]) -> Figure:
    figure, (returns, rates) = panels(2, 1, 4, PHONE, sharex=True, height_ratios=[2, 1])
    steps = [row.steps for row in history]
    for ax, name, label, colour in (
        (returns, "mean", "mean", BLUE),
        (returns, "cvar", "mean of the tail", RED),
        (rates, "rho", "the tail trained on", GREY),
    ):
        values = np.array([getattr(row, name) for row in history], float)
        if name == "rho":
            ax.plot(steps, values, color=colour, label=label)
        elif values.any() and (name != "cvar" or any(row.rho < 1 for row in history)):
            on_top = name == "mean"
            ax.plot(steps, _smoothed(values), color=colour, label=label, zorder=2 + on_top)
    returns.set_ylabel("return of a training episode")
    rates.set_ylabel("share of episodes")
    rates.set_yscale("log", nonpositive="mask")
    rates.set_xlabel("environment steps")
    for ax in (returns, rates):
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        if ax.lines:
            ax.legend(frameon=False)
    return figure


def return_distribution(result: Evaluation) -> Figure:
    """A histogram with the tail in red, and the share of episodes below each return."""
    figure, (histogram, cumulative) = panels(2, 1, 4.8, PHONE, sharex=True)
    returns, shares = result.sample.returns, result.sample.weights / len(result.sample.weights)
    inside = (returns < result.value_at_risk) & (result.rho < 1)
    reach = max(1e-3 * float(np.abs(returns).max()), 1e-12)
    floor = max(min(float(shares[0]), result.rho / 10), result.rho / 1e3)  # the rarest share drawn
    floor = min(floor, result.failure_rate / 3 or floor)
    lowest = min(returns[np.searchsorted(np.cumsum(shares), floor)], result.cvar)
    edges = np.linspace(lowest - reach, returns[-1] + reach, 61)
    parts = [returns[inside], returns[~inside]], [shares[inside], shares[~inside]]
    histogram.hist(parts[0], edges, weights=parts[1], stacked=True, log=True, color=[RED, BLUE])
    histogram.set_ylabel("share of episodes")
    plot_cumulative(cumulative, result, BLUE)
    marks = [(result.mean, "mean", GREY, ":")]
    if result.rho < 1:
        worst = percent(result.rho)
        marks += [(result.value_at_risk, "VaR", RED, "--"), (result.cvar, "CVaR", RED, "-")]
        cumulative.axhspan(1e-300, result.rho, color=RED, alpha=0.1, label=f"worst {worst}")
    for value, name, colour, style in marks:
        cumulative.axvline(value, color=colour, ls=style, lw=1.2, label=f"{name} {number(value)}")
    margin = 0.03 * (edges[-1] - edges[0])
    cumulative.set_xlim(edges[0] - margin, edges[-1] + margin)
    cumulative.locator_params("x", nbins=6)
    cumulative.ticklabel_format(axis="x", useOffset=False)
    cumulative.set_ylim(floor / 2, 1.5)
    histogram.set_ylim(floor / 2, 1.5)
    cumulative.set_ylabel("share at or below")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_cumulative(ax: Axes, result: Evaluation, colour: str, label: str | None = None) -> None:
    shares = np.cumsum(result.sample.weights) / len(result.sample.weights)
    ax.step(result.sample.returns, shares, where="post", color=colour, label=label)
    ax.set(yscale="log", xlabel="return", ylabel="share of episodes at or below")


def _smoothed(values: Array) -> Array:
    """A centred moving mean over a thirtieth of the run."""
    window = np.ones(len(values) // 60 * 2 + 1)
    return np.convolve(values, window, "same") / np.convolve(np.ones(len(values)), window, "same")
