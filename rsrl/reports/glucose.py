"""The clinical part of a glucose run's report."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rsrl.core.checks import Array
from rsrl.core.wording import percent
from rsrl.envs.glucose.units import DAY_MINUTES, HIGH, LOW, STEP_MINUTES, VERY_LOW
from rsrl.reports.figures import BLUE, GREEN, GREY, PHONE, RED, panels
from rsrl.reports.page import Section
from rsrl.studies.glucose import TARGETS, Days, Review, clock

MARKS = "Green is the target range, 70-180 mg/dL. Below the orange line, at 54, a day has failed."
RANGES = {  # the colours of the ambulatory glucose profile
    "below 54": "#8b1a1a",
    "54-70": "#e0301e",
    "70-180": "#3a9d5d",
    "180-250": "#f5c518",
    "above 250": "#f08c1e",
}


def glucose_sections(review: Review, metrics: Mapping[str, float]) -> list[Section]:
    days, worst, shares, rho, kinds, missed = review
    figure, (ax,) = panels(1, 1, 3.4, PHONE)
    plot_bands(ax, days.bg)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    described = [(f"{share:.0%}", text) for share, text in kinds]
    targets = [
        (
            target.label,
            f"{'over' if target.at_least else 'under'} {target.limit:.0%}",
            f"{percent(metrics[key])}, {'within' if target.met(metrics[key]) else 'outside'} it",
            percent(missed[key]),
        )
        for key, target in TARGETS.items()
    ]
    return [
        Section(
            "Glucose through the day",
            [f"Percentiles of {len(days.bg):,} Monte Carlo episodes. {MARKS}"],
            figure=figure,
        ),
        Section(
            "Time in range",
            [
                "The international consensus targets are for averages over many days. A controller "
                "can be within all of them and still fail on some days, so they do not replace the "
                "failure rate above. The last column counts those same sampled episodes one by one."
            ],
            table=[("", "target", "average", "episodes outside it"), *targets],
            figure=time_in_ranges(metrics),
        ),
        Section(
            "The worst days",
            [f"What the worst {percent(rho)} of days have in common, on average:"] if kinds else [],
            table=[("share", "kind of day"), *described] if kinds else [],
        ),
        Section(
            "",
            [
                f"Single days from the tail, with the insulin beneath each. {MARKS} Dotted lines "
                "are meals, with the grams of carbohydrate eaten over the grams announced to the "
                "pump. An insulin sensitivity of 100% is the patient's usual one."
            ],
            figure=worst_days(worst, shares),
        ),
    ]


def plot_bands(ax: Axes, bg: Array) -> None:
    """The median and percentile bands of many traces, over the target range."""
    minutes = _glucose_axes(ax, bg.shape[1])
    for outer, alpha in ((0.1, 0.15), (5, 0.25), (25, 0.4)):
        if outer * len(bg) >= 100:
            band = np.percentile(bg, [outer, 100 - outer], axis=0)
            label = f"{outer:g}-{100 - outer:g}%"
            ax.fill_between(minutes, *band, color=BLUE, alpha=alpha, lw=0, label=label)
    ax.plot(minutes, np.median(bg, axis=0), color="#003b5c", label="median")


def time_in_ranges(metrics: Mapping[str, float]) -> Figure:
    figure, (ax,) = panels(1, 1, 2.1, PHONE)
    keys = "time_below_54", "time_below_70", "time_in_range", "time_above_180", "time_above_250"
    bars = {
        "consensus limits": [TARGETS[key].limit for key in keys],
        "this controller": [metrics[key] for key in keys],
    }
    for row, (name, (very_low, low, inside, high, very_high)) in enumerate(bars.items()):
        widths = 100 * np.array([very_low, low - very_low, inside, high - very_high, very_high])
        lefts, labels = np.cumsum(widths) - widths, list(RANGES) if row else None
        ax.barh([name] * 5, widths, left=lefts, color=list(RANGES.values()), label=labels)
    ax.set(xlim=(0, 100), xlabel="% of the time")
    ax.grid(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def worst_days(days: Days, shares: Array) -> Figure:
    """Each day's glucose with its meals, and its insulin beneath."""
    n, conditions = len(days.bg), days.conditions
    figure, axes = panels(2 * n, 1, 2.7 * n, PHONE, sharex=True, height_ratios=[3, 1] * n)
    for i, (ax, pump) in enumerate(axes.reshape(n, 2)):
        minutes = _glucose_axes(ax, days.bg.shape[1])
        sensed = days.bg[i] + conditions.sensor_error[i, 1 : len(minutes) + 1]
        ax.plot(minutes, sensed, color=GREY, lw=0.7, label="what the sensor read")
        ax.plot(minutes, days.bg[i], color=BLUE, lw=2, label="true glucose")
        ax.set_ylim(0, 1.25 * max(days.bg[i].max(), 240))
        meals = conditions.meal_minutes[i], conditions.meal_grams[i], conditions.announced_grams[i]
        for minute, eaten, told in zip(*meals, strict=True):
            if minute < minutes[-1]:
                ax.axvline(minute, color=GREY, ls=":", lw=1)
            if minute < minutes[-1] and len(meals[0]) <= 10:
                crowded = ((meals[0] > minute) & (meals[0] < minute + minutes[-1] / 10)).any()
                side, text = "right" if crowded else "left", f" {eaten:.0f} \n {told:.0f} "
                place = ax.get_xaxis_transform()
                ax.text(minute, 0.99, text, transform=place, ha=side, va="top", size=8)
        title = f"As bad as 1 in {float(f'{1 / shares[i]:.1g}'):,.0f}"
        ax.set_title(
            f"{title}; insulin sensitivity {conditions.sensitivity[i]:.0%}", loc="left", size=10
        )
        if len(meals[0]) in range(1, 11):
            ax.text(1, 0.99, " g eaten\n announced", transform=ax.transAxes, va="top", size=8)
        starts, rates = minutes - STEP_MINUTES, 60 * days.insulin[i]
        pump.bar(starts, rates, STEP_MINUTES, color=BLUE, align="edge")
        pump.set_yscale("symlog", linthresh=1, linscale=0.5)
        pump.set_yticks([0, 10, 100], ["0", "10", "100"])
        pump.set_ylabel("insulin\n(U/h)")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper right", ncols=2, frameon=False)
    return figure


def _glucose_axes(ax: Axes, steps: int) -> Array:
    """Draw the clock and the target range, and return each step's minute."""
    end = steps * STEP_MINUTES
    ticks = range(0, end + 1, 360 * max(1, round(end / DAY_MINUTES)))
    labels = [clock(t).replace(" on ", "\n") if end > DAY_MINUTES else clock(t)[:5] for t in ticks]
    ax.set_xticks(ticks, labels)
    ax.axhspan(LOW, HIGH, color=GREEN, alpha=0.1, lw=0)
    ax.axhline(VERY_LOW, color=RED, lw=1)
    ax.set(xlim=(0, end), ylabel="glucose (mg/dL)")
    return STEP_MINUTES * np.arange(1, steps + 1)
