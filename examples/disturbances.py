"""How does a fixed policy's failure rate grow with each disturbance? It takes about two minutes.

One panel's sweep is also a command:

    rsrl sweep examples/agents/pendulum --grid action_delay=0,1,2 --out runs/delay
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import rsrl

AGENT = Path(__file__).with_name("agents") / "pendulum"
OUT = Path("runs/disturbances-quick" if (QUICK := "--quick" in sys.argv) else "runs/disturbances")
SWEEPS = {  # a key of the task: its axis, and its values
    "parameter_sigma.body_mass": ("spread of each log mass", [0, 0.25, 0.5, 0.75, 1]),
    "push_sigma": ("force of a shove (N), 1 step in 100", [0, 100, 200, 400, 800]),
    "action_delay": ("delay of the actions (steps of 40 ms)", [0, 1, 2]),
    "dropout_rate": ("chance that a reading sticks for 5 steps", [0, 0.001, 0.003, 0.01, 0.03]),
}
TEST = {"eval_episodes": 4 if QUICK else 400, "eval_importance_sampling": False}

figure = Figure(figsize=(8, 5.5), layout="constrained")
axes = figure.subplots(2, 2, sharey=True).ravel()
for ax, (key, (label, values)) in zip(axes, SWEEPS.items(), strict=True):
    if QUICK and key != "push_sigma":
        continue
    rows = rsrl.sweep(AGENT, {key: values}, out=OUT / key, changes=TEST, workers=1).rows
    rates = [row["failure_rate"] for row in rows]
    print(f"{key}:", ", ".join(f"{rate:.1%} at {x}" for x, rate in zip(values, rates, strict=True)))
    lows, highs = ([row[f"failure_{side}"] for row in rows] for side in ("low", "high"))
    ax.plot(values, rates, "o-")
    ax.fill_between(values, lows, highs, alpha=0.2)
    ax.set_xlabel(label)
    ax.locator_params("x", nbins=5, integer=key == "action_delay")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.25)
figure.supylabel("episodes in which the pole falls, with 95% intervals", size=10)
figure.savefig(OUT / "disturbances.png", dpi=110)
print(f"Figure: {OUT / 'disturbances.png'}")
