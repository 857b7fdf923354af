"""A sweep's figures. Each mark is an interquartile mean over seeds, with its 95% interval."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, PercentFormatter

from rsrl.core.checks import Array, Info
from rsrl.core.wording import number
from rsrl.reports.figures import GREY, panels
from rsrl.reports.sweep_layout import PALETTE, Layout, safe
from rsrl.studies.sweeps.summary import Band, Curves, Setting
from rsrl.studies.sweeps.wording import UNTRAINED

MARKERS = "osD^vPX*"
MOST_MAPS = 6  # more heat maps would be too small to read


def by_setting(layout: Layout, names: Mapping[str, str]) -> Figure:
    """Each figure against one key, with a line for each setting of the others."""
    key = next(iter(layout.values), None)
    if len(layout.groups(key)) > len(PALETTE):
        key = max(layout.values, key=lambda key: len(layout.values[key]))
    lines, ticks = list(layout.groups(key).items()), layout.values[key] if key else [""]
    crowded = sum(map(len, ticks)) > 24
    if len(ticks) > 10:
        figure, axes = panels(len(names), 1, 2.3 * len(names) + 1, sharex=True)
    else:
        figure, axes = panels(1, len(names), 3.4 + 0.6 * crowded + 0.1 * len(lines))
    style = "-" if key in layout.numeric else ""
    for ax, (name, heading) in zip(axes, names.items(), strict=True):
        for i, (_, line) in enumerate(lines):
            line = sorted(line, key=lambda setting: layout.position(setting, key))
            shift = 0.4 * (i + 0.5) / len(lines) - 0.2
            x = [layout.position(setting, key) + shift for setting in line]
            bands, look = [setting.bands[name] for setting in line], _look(i)
            ax.errorbar(x, [b.middle for b in bands], _arms(bands), ls=style, lw=1.3, **look)
            seeds = [setting.column(name) for setting in line]
            x = np.repeat(x, [len(values) for values in seeds]).tolist()
            ax.plot(x, np.concatenate(seeds), ".", ms=4, alpha=0.35, color=look["color"])
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(range(len(ticks)), [safe(tick, 20) for tick in ticks], **slant)
        ax.set(xlim=(-0.5, len(ticks) - 0.5), ylabel=heading)
        ax.set_xlabel(safe(key or "") if len(ticks) <= 10 or ax is axes[-1] else "")
        ax.ticklabel_format(axis="y", useOffset=False)
        if name == "failure_rate":
            _rate_axis(ax, [setting.bands[name].middle for setting in layout.settings])
    _legend(figure, {words: _look(i) for i, (words, _) in enumerate(lines) if words})
    return figure


def heat_map(layout: Layout, names: Mapping[str, str]) -> Figure:
    """The first two keys; any others get a row of maps for each of their settings."""
    across, down = sorted(list(layout.values)[:2], key=lambda key: len(layout.values[key]) > 8)
    if 8 >= len(layout.values[down]) > len(layout.values[across]):
        across, down = down, across
    maps = list(layout.groups(across, down).items())[:MOST_MAPS]
    xs, ys = layout.values[across], layout.values[down]
    figure, axes = panels(len(maps), len(names), len(maps) * (1.4 + 0.36 * len(ys)))
    for column, (name, heading) in enumerate(names.items()):
        middles = [setting.bands[name].middle for _, group in maps for setting in group]
        low, high = min(middles), max(middles)
        for ax, (words, group) in zip(axes[column :: len(names)], maps, strict=True):
            shades = np.full((len(ys), len(xs)), np.nan)
            for setting in group:
                x, y = layout.position(setting, across), layout.position(setting, down)
                value = setting.bands[name].middle
                shades[y, x] = (value - low) / (high - low) if high > low else 0.5
                ink, size = "black" if shades[y, x] > 0.55 else "white", min(10, 56 / len(xs))
                ax.text(x, y, number(value), ha="center", va="center", color=ink, size=size)
            ax.imshow(shades, cmap="viridis", vmin=0, vmax=1, aspect="auto")
            slant = {"rotation": 30, "ha": "right"} if sum(map(len, xs)) > 36 else {}
            ax.set_xticks(range(len(xs)), [safe(x, 20) for x in xs], **slant)
            ax.set_yticks(range(len(ys)), [safe(y, 20) for y in ys])
            ax.set(xlabel=safe(across), ylabel=safe(down))
            ax.set_title(f"{heading}\n{safe(words)}".strip(), loc="left", size=10)
            ax.grid(False)
    return figure


def trade_off(layout: Layout, bases: list[Setting], name: str, names: Mapping[str, str]) -> Figure:
    """The figure ``name`` against the mean return."""
    groups = layout.groups(layout.colour_key)
    figure, (ax,) = panels(1, 1, 4.4)

    def mark(setting: Setting, marker: str, colour: object, size: int = 7) -> None:
        mean, other = setting.bands["mean"], setting.bands[name]
        arms = _arms([other]), _arms([mean])
        ax.errorbar(mean.middle, other.middle, *arms, marker=marker, color=colour, lw=1, ms=size)
        ax.plot(setting.column("mean"), setting.column(name), marker, color=colour, ms=3, alpha=0.3)

    for (words, group), marker in zip(groups.items(), cycle(MARKERS)):
        if len(groups) > len(MARKERS):  # too many for the legend
            spot = group[0].bands["mean"].middle, group[0].bands[name].middle
            ax.annotate(safe(words, 28), spot, (5, 5), textcoords="offset points", size=7)
        for setting in group:
            mark(setting, marker, layout.colour(setting))
    for base in bases:
        mark(base, "x", layout.colour(base) if layout.colour_key in base.values else "black", 10)
    ax.set(xlabel=names["mean"], ylabel=names[name])
    ax.ticklabel_format(useOffset=False)
    if name == "failure_rate":
        _rate_axis(ax, [setting.bands[name].middle for setting in (*layout.settings, *bases)])
    shapes = {
        words: {"marker": marker, "color": GREY, "ls": ""}
        for words, marker in zip(groups, MARKERS, strict=False)
        if words and len(groups) <= len(MARKERS)
    }
    if bases:
        shapes[UNTRAINED] = {"marker": "x", "color": "black", "ls": ""}
    _legend(figure, _colours(layout) | shapes)
    return figure


def cost_of_safety(layout: Layout) -> Figure:
    """The mean against the failure rate, along a sweep over ``max_failure_rate``."""
    figure, (ax,) = panels(1, 1, 4.4)
    lines = layout.groups(key := "max_failure_rate")
    for i, line in enumerate(lines.values()):
        line, look = sorted(line, key=lambda setting: layout.position(setting, key)), _look(i)
        rates, means = ([s.bands[name] for s in line] for name in ("failure_rate", "mean"))
        x, y = [rate.middle or rate.high for rate in rates], [mean.middle for mean in means]
        ax.plot(x, y, color=look["color"], lw=1.3)
        for at, rate, mean, setting in zip(x, rates, means, line, strict=True):
            arms = _arms([mean]), _arms([rate._replace(middle=at)])
            ax.errorbar(at, mean.middle, *arms, mfc=None if rate.middle else "white", lw=1, **look)
            seeds = setting.column("failure_rate"), setting.column("mean")
            ax.plot(*seeds, ".", ms=4, alpha=0.35, color=look["color"])
    for limit in layout.values[key]:
        ax.axvline(float(limit), color=GREY, ls=":", lw=1)
    ax.set_xscale("log", nonpositive="clip")
    ax.xaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
    ax.set(xlabel="failure rate", ylabel="mean return")
    ax.ticklabel_format(axis="y", useOffset=False)
    _legend(figure, {words: _look(i) for i, words in enumerate(lines) if words})
    return figure


def training(layout: Layout, curves: Mapping[int, Curves], name: str, axis: str) -> Figure:
    """``curves`` are by the ``id`` of their setting, and ``name`` is one of their bands."""
    groups = layout.groups(layout.colour_key)
    columns = len(groups) if len(groups) <= 3 else 2 if len(groups) == 4 else 4
    rows = -(-len(groups) // columns)
    figure, axes = panels(rows, columns, 1.2 + rows * (2.5 if columns < 4 else 1.6), sharey=True)
    for ax, (words, group) in zip(axes, groups.items(), strict=False):
        for setting in group:
            if curve := curves.get(id(setting)):
                band, colour = getattr(curve, name), layout.colour(setting)
                dot = "o" if curve.x[0] == curve.x[-1] else ""
                ax.plot(curve.x, band.middle, color=colour, lw=1.4, marker=dot)
                ax.fill_between(curve.x, band.low, band.high, color=colour, alpha=0.18, lw=0)
        ax.set_title(safe(words, 110 // columns), loc="left", size=10 if columns < 4 else 8)
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    for ax in axes[len(groups) :]:
        ax.remove()
    if name == "movement" and any(curve.movement.middle.any() for curve in curves.values()):
        axes[0].set_yscale("log", nonpositive="mask")
    figure.supxlabel("environment steps" if axis == "steps" else "iterations", size=10)
    words = "length of a step" if name == "movement" else "return of a training episode"
    figure.supylabel(words, size=10)
    _legend(figure, _colours(layout))
    return figure


def _arms(bands: list[Band]) -> Array:
    return np.maximum([[b.middle - b.low for b in bands], [b.high - b.middle for b in bands]], 0)


def _look(line: int) -> Info:
    turn, colour = divmod(line, len(PALETTE))
    return {"color": PALETTE[colour], "marker": MARKERS[(colour + turn) % len(MARKERS)], "ms": 5}


def _rate_axis(ax: Axes, rates: list[float]) -> None:
    if min(rates) > 0 and max(rates) > 20 * min(rates):
        ax.set_yscale("log", nonpositive="clip")
        ax.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
    else:
        ax.yaxis.set_major_formatter(PercentFormatter(1))


def _colours(layout: Layout) -> dict[str, Info]:
    if not (key := layout.colour_key):
        return {}
    examples: dict[int, Setting] = {layout.position(s, key): s for s in layout.settings}
    return {
        f"{key}={layout.values[key][i]}": {"color": layout.colour(examples[i]), "lw": 3}
        for i in sorted(examples)
    }


def _legend(figure: Figure, entries: Mapping[str, Info]) -> None:
    if entries:
        labels = [safe(words) for words in entries]
        handles = [Line2D([], [], **look) for look in entries.values()]
        columns = max(1, min(len(labels), 104 // (max(map(len, labels)) + 7)))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
