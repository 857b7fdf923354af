"""The locomotion study's tables and figure."""

import csv

import numpy as np
from matplotlib.ticker import FuncFormatter

from rsrl.core.wording import number
from rsrl.reports.figures import BLUE, GREEN, GREY, RED, panels
from rsrl.sampling.intervals import binomial_interval

GAITS = "hopper", "walker", "half-cheetah"
COLOURS = {"rho=1": RED, "importance_sampling=False": GREY}
COLUMNS = (
    "Task, Trained on, Seed, Mean return, CVaR by Monte Carlo, Falls by audit, "
    "Falls by Monte Carlo, At 1.5 times the noise, trained_rho, noise_scale, Training warned"
)


def report(results, folder):
    """``results`` holds a row for each seed, by task and then by way to train."""
    with (folder / "locomotion.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(COLUMNS.split(", "))
        for task, name, rows in each(results):
            table.writerows([task, name, *cells(row)] for row in rows)
    for task, name, rows in each(results):
        rows = list(map(best_known, rows))
        keys = "mean", "cvar", "failure_rate", "stressed", "trained_rho"
        medians = (f"{key} {np.median([row.get(key, np.nan) for row in rows]):.4g}" for key in keys)
        print(f"{task}, {name}, medians:", *medians)
        if "stock" in rows[0]:
            noise, falls, count, fast = np.array([row["stock"] for row in rows]).T
            print(
                f"  at {noise[0]:g} times the noise: {falls.sum():.0f} falls in {count.sum():.0f} "
                f"in stock Gymnasium, and {fast.mean():.1%} in the compiled simulator"
            )
    if gaits := {task: arms for task, arms in results.items() if task in GAITS}:
        figure(gaits).savefig(folder / "locomotion-tails.png", dpi=110)


def show_tuning(results):
    for task, name, (row,) in each(results):
        print(task, name, *cells(row), sep=" | ")


def each(results):
    return [(task, name, rows) for task, arms in results.items() for name, rows in arms.items()]


def best_known(row):
    """The row, with any plain test's figures in the place of its audit's."""
    row = row | row.get("plain", {})
    if "counted" not in row:
        return row
    falls, count = row["counted"]
    rate = falls / count
    return row | {"failure_rate": rate, "failure_interval": binomial_interval(rate, count)}


def cells(row):
    test = row.get("plain")
    cvar = (
        "{} ({} to {})".format(*map(number, (test["cvar"], *test["cvar_interval"]))) if test else ""
    )
    falls = "{:.2g} ({:.2g} to {:.2g})".format(row["failure_rate"], *row["failure_interval"])
    stressed = f"{row['stressed']:.2%}" if "stressed" in row else ""
    rates = falls + "†" * row["warned"], " of ".join(map(str, row.get("counted", ()))), stressed
    reached = f"{row['trained_rho']:.2g}", f"{row['noise_scale']:.2f}", row["training_warned"]
    return [row["seed"], number(row["mean"]), cvar, *rates, *reached]


def figure(results):
    """Each seed's mean against its falls, or against its CVaR where a plain test gave that."""
    whole, axes = panels(1, len(results), 5)
    for ax, (task, arms) in zip(axes, results.items(), strict=True):
        for name, rows in arms.items():
            colour = COLOURS.get(name, GREEN if name.startswith("mean at") else BLUE)
            for i, row in enumerate(map(best_known, rows)):
                (low, high), x = row["failure_interval"], row["failure_rate"]
                if ranked := "plain" in row:
                    (low, high), x = row["cvar_interval"], row["cvar"]
                ax.plot([low or high, high], [row["mean"]] * 2, color=colour, lw=0.8, alpha=0.6)
                look = {"color": colour, "ms": 5, "label": None if i else name}
                ax.plot(x or high, row["mean"], "o<"[not x], **look)  # no fall: only a bound
        label = "CVaR at 0.01" if ranked else "share that falls"
        ax.set(title=task, xscale="linear" if ranked else "log", xlabel=f"{label}, 95% interval")
        for axis in (ax.yaxis, ax.xaxis)[: 1 + ranked]:
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
        ax.legend(title="trained on", fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    axes[0].set_ylabel("mean return")
    return whole
