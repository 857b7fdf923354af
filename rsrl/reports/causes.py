"""The causes of failure on a page: for each, its sentence, its figure and a typical episode."""

import math
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from rsrl.agents import Evaluation
from rsrl.core.wording import joined, percent, rough_percent
from rsrl.explain.causes import Cause
from rsrl.explain.config import CAUSES
from rsrl.explain.factors import Factor
from rsrl.explain.paths import Band
from rsrl.reports.figures import BLUE, GREY, PHONE, RED, as_text, panels
from rsrl.reports.page import Code, Section

METHOD = (
    "Failures were run again with one source of randomness drawn anew, and all else held. A "
    "failure needs a source if it then goes away. A range in brackets holds nine values in ten."
)
TOO_FEW = (
    f"Looking for causes takes at least {CAUSES.fewest} failures and an audit that runs to its "
    "end. Run more episodes, or replay the failures below."
)
BAND = (
    "Each orange line is one of these failures. The blue band holds 98% of the values in episodes "
    "that do not fail."
)
RATES = "Each bar is the rate of all kinds of failure, and its line is a 95% interval."
FACTORS = (
    "These values are drawn once an episode. Where a source draws several, the one shown is the "
    "one that marks the failures most. A slope alone does not make it a cause."
)
MOST_FACTORS, FEWEST_STEPS = 12, 20


def cause_sections(
    result: Evaluation, commands: Sequence[str] = (), animations: Sequence[bytes | str] = ()
) -> Iterator[Section]:
    """``commands`` replay each cause's episode. An animation is a GIF, or why there is none."""
    causes, why = result.causes, result.explanation
    if result.failure_rate:
        explained = any(cause.sources for cause in causes)
        yield Section("Why it fails", [METHOD] * explained if causes else [TOO_FEW])
    for i, cause in enumerate(causes):
        yield Section(_title(cause, i + 1), [cause.sentence], minor=True)
        if cause.factor:
            yield Section("", [RATES], figure=failure_rates([cause.factor]))
        if cause.band and (figure := ways_to_failure(cause.band)):
            said = cause.band.sentences() if cause.sources else ()
            yield Section("", [" ".join([*said, BAND])], figure=figure)
        animation = animations[i] if i < len(animations) else ""
        if isinstance(animation, bytes):
            yield Section("", ["This is how a typical one ends."], figure=animation)
        elif animation:
            yield Section("", [f"There is no animation, since {animation}."])
        if commands:
            yield Section("", table=[("", ""), ("Replay a typical one", Code(commands[i]))])
    shown = [cause.factor for cause in causes]
    if factors := [x for x in why.factors if x not in shown][:MOST_FACTORS]:
        title = f"The failure rate against {'the other factors' if any(shown) else 'each factor'}"
        yield Section(title, [f"{FACTORS} {RATES}"], figure=failure_rates(factors))
    if result.drivers and result.rho < 1 and not why.sentences:
        rows = [(x.name, f"{x.distance:.2f}") for x in result.drivers]
        text = f"These draws are unusual in the worst {percent(result.rho)} of episodes."
        header = ("part of the scenario", "standard deviations from usual")
        yield Section("What marks the tail", [text], table=[header, *rows])


def failure_rates(factors: Sequence[Factor]) -> Figure:
    """A panel for each factor, all on one scale, with a bar for each value or range of values."""
    heights = [1.6 + len(factor.levels) for factor in factors]
    height = 0.6 + 0.24 * sum(heights)
    figure, axes = panels(len(factors), 1, height, PHONE, sharex=True, height_ratios=heights)
    for ax, factor in zip(axes, factors, strict=True):
        _bars(ax, factor)
    rates = [level.rate for factor in factors for level in factor.levels]
    tops = [level.interval[1] for factor in factors for level in factor.levels]
    axes[-1].set(xlim=(0, 1.02 * min(max(tops), 2.5 * max(rates))), xlabel="failure rate")
    axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda rate, _: percent(rate)))
    axes[-1].locator_params("x", nbins=4)
    return figure


def ways_to_failure(band: Band) -> Figure | None:
    """The values that leave their normal band first, on the way to most failures."""
    if not (shown := band.telling()):
        return None
    lead = int(np.median(band.stays()[:, shown[0]]))
    steps = min(band.paths.shape[1], max(3 * lead, FEWEST_STEPS))
    figure, axes = panels(len(shown), 1, 0.6 + 1.6 * len(shown), PHONE, sharex=True)
    for ax, j in zip(axes, shown, strict=True):
        label, before = band.labels[j], np.arange(steps)[::-1]
        paths = label.factor * band.paths[:, -steps:, j].T
        ax.plot(before, paths, color=RED, lw=0.9, alpha=0.6, marker=".", markevery=[-1])
        ax.set_ylim(ax.get_ylim())  # a wide band would flatten the paths
        low, high = label.factor * band.low[j], label.factor * band.high[j]
        ax.axhspan(low, high, color=BLUE, alpha=0.2, lw=2 * math.isclose(low, high))
        _name(ax, label.title)
    axes[-1].invert_xaxis()
    axes[-1].locator_params("x", integer=True)
    axes[-1].set_xlabel("steps before the failure")
    return figure


def _title(cause: Cause, number: int) -> str:
    names = joined([name.rpartition(" (")[0] or name for name in cause.sources])
    return f"Cause {number}: {names or 'no one source'}, {rough_percent(cause.share)} of failures"


def _bars(ax: Axes, factor: Factor) -> None:
    rows, rates = np.arange(len(factor.levels)), [level.rate for level in factor.levels]
    ax.barh(rows, rates, color=RED, alpha=0.75)
    ax.hlines(rows, *np.transpose([level.interval for level in factor.levels]), color=GREY)
    label, source = factor.label, factor.source
    words = [
        x.words if factor.by_value else x.words.replace(f" {label.unit}", "", bool(label.unit))
        for x in factor.levels
    ]
    ax.set_yticks(rows, [as_text(textwrap.shorten(x, 26, placeholder="…")) for x in words])
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    own = source.partition(" (")[0] == label.name and (factor.by_value or not label.unit)
    _name(ax, source if own else f"{label.title}, from {source}", 44)


def _name(ax: Axes, text: str, width: int = 58) -> None:
    ax.set_title(as_text(textwrap.fill(text, width)), loc="left", fontsize=10)
