"""The locomotion study's tables and figure."""

import csv

import numpy as np
from matplotlib.ticker import FuncFormatter

from rsrl.audit.intervals import binomial_interval
from rsrl.core.wording import number
from rsrl.reports.figures import BLUE, GREEN, GREY, RED, panels

GAITS = "hopper", "walker"
COLUMNS = (
    "Task, Trained on, Seed, Mean return, CVaR, Falls by audit, Counted plainly, "
    "At 1.5 times the noise, trained_rho"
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
    """The row, with a plain count in the place of its audit's rate if it has one."""
    if "counted" not in row:
        return row
    falls, count = row["counted"]
    rate = falls / count
    return row | {"failure_rate": rate, "failure_interval": binomial_interval(rate, count)}


def cells(row):
    cvar = "{} ({} to {})".format(*map(number, (row["cvar"], *row["cvar_interval"])))
    falls = "{:.2g} ({:.2g} to {:.2g})".format(row["failure_rate"], *row["failure_interval"])
    stressed = f"{row['stressed']:.2%}" if "stressed" in row else ""
    rates = falls + "†" * row["warned"], " of ".join(map(str, row.get("counted", ()))), stressed
    return [row["seed"], number(row["mean"]), cvar, *rates, f"{row['trained_rho']:.2g}"]


def figure(results):
    """Each seed's mean against its falls; a rate of 0 stands at the end of its interval."""
    whole, axes = panels(1, len(results), 4)
    for ax, (task, arms) in zip(axes, results.items(), strict=True):
        colours = [RED, GREEN, *[GREY, "#56b4e9"][: len(arms) - 3], BLUE]
        for (name, rows), colour in zip(arms.items(), colours, strict=True):
            for i, row in enumerate(map(best_known, rows)):
                (low, high), mean = row["failure_interval"], row["mean"]
                ax.plot([low or high, high], [mean, mean], color=colour, lw=0.8, alpha=0.6)
                look = {"color": colour, "ms": 5, "label": None if i else name}
                ax.plot(row["failure_rate"] or high, mean, "o<"[not row["failure_rate"]], **look)
        ax.set(title=task, xscale="log", xlabel="share of episodes that fall, with 95% interval")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.0f}"))
        ax.legend(title="trained on", fontsize=8)
    axes[0].set_ylabel("mean return")
    return whole
