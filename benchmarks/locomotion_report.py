"""The locomotion study's table and figures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from rsrl.reports.figures import BLUE, GREY, RED, panels
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

PEERS = {"ars": "ARS", "ppo": "PPO", "ars, batched": "ARS, on our simulator"}
GAITS = ("hopper", "half-cheetah", "walker")


def report(results, folder):
    """``results`` holds a row for each seed, by task and then by way to train."""
    print("| Task | Trained on | Mean return | CVaR at 0.01 | Falls, % | Steps | Seconds |")
    print("| --- " * 7 + "|")
    for task, arms in results.items():
        for i, (arm, rows) in enumerate(arms.items()):
            falls = any(row["failure_rate"] for own in arms.values() for row in own)
            steps, seconds = (np.median([r[k] for r in rows]) for k in ("trained_steps", "seconds"))
            cells = [
                f"`{task}`" * (i == 0),
                PEERS.get(arm, arm),
                cell(rows, "mean"),
                cell(rows, "cvar"),
            ]
            cells += [cell(rows, "failure_rate") * falls, f"{steps / 1e6:.2g}M", f"{seconds:.0f}"]
            print("|", " | ".join(cells), "|")
    if gaits := {task: arms for task, arms in results.items() if task in GAITS}:
        seeds_figure(gaits).savefig(folder / "locomotion-tails.png", dpi=110)
    if "hopper" in results:
        learning_figure(results["hopper"]).savefig(folder / "locomotion-hopper.png", dpi=110)


def cell(rows, key):
    """Every seed's figure, and the median half-width of their 95% intervals."""
    name, unit = key.removesuffix("_rate"), 100 if key == "failure_rate" else 1
    values = [unit * row[key] for row in rows]
    half = unit * np.median([row[f"{name}_high"] - row[f"{name}_low"] for row in rows]) / 2
    digits = int(np.clip(-np.floor(np.log10(half or 1)), 0, 2))
    return " / ".join(f"{x:.{digits}f}" for x in values) + f" ± {half:.{digits}f}"


def colour(arm):
    return GREY if arm in PEERS else RED if arm == "mean" else BLUE


def seeds_figure(results):
    heights = [len(arms) for arms in results.values()]
    figure = Figure((8, 0.3 * sum(heights) + 0.7 * len(heights) + 0.4), layout="constrained")
    axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (task, arms) in zip(axes, results.items(), strict=True):
        for y, (arm, rows) in enumerate(arms.items()):
            for row, at in zip(rows, y + np.linspace(-0.2, 0.2, len(rows)), strict=True):
                ax.plot([row["cvar_low"], row["cvar_high"]], [at, at], color=colour(arm), lw=1)
                ax.plot(row["cvar"], at, "o", color=colour(arm), ms=4)
                ax.plot(row["mean"], at, "x", color=colour(arm), ms=4)
        ax.set_yticks(range(len(arms)), [PEERS.get(arm, arm) for arm in arms])
        ax.set(title=task, ylim=(len(arms) - 0.5, -0.5))
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(
        "return, for each seed: CVaR at 0.01 (dot, with 95% interval) and mean (cross)"
    )
    return figure


def learning_figure(arms):
    figure, (returns, falls) = panels(1, 2, 3.2)
    for arm in ("mean", f"rho {load_task('hopper').settings.rho}"):
        for i, row in enumerate(arms[arm]):
            history = Run.open(Path(row["run"])).history
            table = np.array([(x.steps, x.mean, x.failure_rate) for x in history])
            steps, mean, rate = np.array(
                [part.mean(axis=0) for part in np.array_split(table, 30)]
            ).T
            returns.plot(steps, mean, color=colour(arm), label=arm if i == 0 else None)
            falls.plot(steps, rate, color=colour(arm))
    returns.set_ylabel("mean return of a training episode")
    returns.legend(frameon=False, title="trained on")
    falls.set(ylabel="training episodes that fall", yscale="log")
    falls.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for ax in (returns, falls):
        ax.set_xlabel("environment steps")
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure
