"""Figures of a series' tail and of a portfolio."""

from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.special import ndtri

from rsrl.core.checks import Array
from rsrl.finance.backtest import Record
from rsrl.finance.portfolio import Portfolio
from rsrl.finance.series import period
from rsrl.finance.series_risk import FAMILIES, SeriesRisk
from rsrl.finance.wording import MIN_WEIGHT
from rsrl.reports.figures import BLUE, GREEN, GREY, RED, panels
from rsrl.risk import InputError, fit_model
from rsrl.risk.fitting.fit import PARETO
from rsrl.tables.format import OUTCOMES

COLOURS = dict(zip(FAMILIES, (GREEN, BLUE, "#cc79a7", "#e69f00"), strict=True))
MAX_POINTS = 20_000  # more would only overlap


def tail_plot(risk: SeriesRisk) -> Figure:
    """The history with its tail in red, and how often each value is passed, with the fits."""
    figure, (history, tail) = panels(1, 2, 3.9, sharey=True)
    sign, n, first = 1 if risk.tail == "upper" else -1, len(risk.values), risk.levels[0].sample
    times = np.arange(1, n + 1) if risk.dates is None else risk.dates
    order = np.argsort(-sign * risk.values)
    inside = sign * risk.values > sign * first.value_at_risk
    for rows, colour in ((np.flatnonzero(~inside), GREY), (np.flatnonzero(inside), RED)):
        rows = rows[:: 1 + len(rows) // MAX_POINTS]
        history.plot(times[rows], risk.values[rows], ".", color=colour, ms=2.5 if n > 500 else 5)
    history.set(ylabel=risk.measure.partition(" (")[0], title=f"In red, rho = {first.rho:g}")
    _time_axis(history, risk.dates, "row")

    ranks = np.unique(np.geomspace(1, n, 600).round().astype(int))
    worst = risk.values[order[ranks - 1]]
    tail.plot((ranks - 0.5) / n, worst, ".", color="black", ms=4, label="the sample", zorder=3)
    rarest = min(0.5 / n, *(level.sample.rho for level in risk.levels)) / 1.5
    tail.set(xscale="log", xlim=(1, rarest), xlabel="share of values that are worse")
    margin = 0.08 * float(np.ptp(risk.values)) or 1.0
    tail.set_ylim(risk.values.min() - margin, risk.values.max() + margin)
    masses = np.geomspace(0.5, rarest, 200)
    for family in risk.levels[0].fits:
        with suppress(InputError):  # the table says why there is no fit
            side = risk.tail if family == PARETO else None
            curve = fit_model(risk.fitted, family, tail=side).transform(-sign * ndtri(masses))
            tail.plot(masses, curve, color=COLOURS[family], lw=1.4, label=FAMILIES[family])
    for level in risk.levels:
        tail.axvline(level.sample.rho, color=RED, ls=":", lw=1)
    tail.set_title("VaR at each rho")
    if risk.series.kind not in OUTCOMES:
        _percent(history.yaxis)
    figure.legend(loc="outside upper right", ncols=5, frameon=False)
    return figure


def allocation(study: Portfolio, most: int = 25) -> Figure:
    order = np.argsort(-study.weights, kind="stable")
    order = order[: max(np.count_nonzero(study.weights >= MIN_WEIGHT), 12)]
    names = [_label(study.market.names[j]) for j in order[:most]]
    weights = list(study.weights[order[:most]])
    if len(order) > most:
        names.append(f"{len(order) - most} others")
        weights.append(study.weights[order[most:]].sum())
    figure, (ax,) = panels(1, 1, 0.7 + 0.28 * len(names))
    bars = ax.barh(range(len(names)), weights, color=BLUE, tick_label=names)
    ax.bar_label(bars, [f"{weight:.1%}" for weight in weights], padding=3)
    ax.set(xlabel="weight", xlim=(0, 1.1 * max(weights)))
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    _percent(ax.xaxis)
    return figure


def growth_and_drawdown(chosen: Record, equal: Record, dates: Array | None, title: str) -> Figure:
    figure, (growth, falls) = panels(2, 1, 5, sharex=True, height_ratios=(3, 2))
    times = np.arange(1, len(chosen.returns) + 1) if dates is None else dates
    for record, colour, label in ((equal, GREY, "equal weights"), (chosen, BLUE, "least CVaR")):
        gains = np.expm1(np.minimum(record.log_wealth, 600))
        growth.plot(times, gains, color=colour, lw=1.1, label=label)
        falls.plot(times, record.drawdown, color=colour, lw=0.9)
    falls.fill_between(times, chosen.drawdown, color=BLUE, alpha=0.15, lw=0)
    growth.set(ylabel="cumulative return", title=title)
    growth.legend(frameon=False)
    falls.set_ylabel("drawdown")
    _percent(growth.yaxis, falls.yaxis)
    _time_axis(falls, dates, "period")
    return figure


def frontier(study: Portfolio) -> Figure:
    figure, (ax,) = panels(1, 1, 4.2)
    ax.plot(*study.frontier(), color=BLUE, label="efficient frontier")
    assets = [Record.of(column, study.rho) for column in study.market.returns.T]
    points = [(asset.tail.cvar, asset.returns.mean()) for asset in assets]
    ax.plot(*np.transpose(points), "o", color=GREY, ms=4, label="single assets")
    for name, point in zip(study.market.names, points, strict=True) if len(points) <= 15 else ():
        ax.annotate(_label(name), point, (5, 3), textcoords="offset points", color=GREY)
    for record, marker, colour, label in (
        (study.equal, "s", GREEN, "equal weights"),
        (study.chosen, "D", RED, "chosen"),
    ):
        ax.plot(record.tail.cvar, record.returns.mean(), marker, color=colour, label=label)
    unit = period(study.market.dates)
    ax.set(xlabel=f"CVaR of a {unit}'s loss at rho = {study.rho:g}", title="In sample")
    ax.set_ylabel(f"mean return a {unit}")
    ax.margins(0.08)
    ax.legend(frameon=False)
    _percent(ax.xaxis, ax.yaxis)
    return figure


def _label(name: str) -> str:
    return (name if len(name) <= 30 else name[:27] + "...").replace("$", r"\$")  # not mathematics


def _percent(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(100 * x, 10) + 0:,.6g}%"))


def _time_axis(ax: Axes, dates: Array | None, otherwise: str) -> None:
    if dates is None:
        ax.set_xlabel(otherwise)
        ax.locator_params("x", nbins=5)
    else:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=10))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
