"""The weekly stock-index study of Bercu, Costa and Gadat: the worst 10% of weeks, online.

python examples/track_weekly_returns.py EuStockMarkets.csv

The file is R's EuStockMarkets data set, as write.csv saves it: daily closes from 1991 to 1998.
"""

import sys

import numpy as np

from rsrl import TailTracker, read_series, sample_tail

if len(sys.argv) != 2:
    sys.exit(__doc__)
indices = read_series(sys.argv[1], kind="prices")

print("| Index | Tracker, the paper's steps | Exact sample value |\n| --- | --- | --- |")
for index in indices:
    weekly = 100 * np.diff(np.log(index.values[::5]))  # log-returns, in percent
    tracker = TailTracker(rho=0.1, tail="lower", steps=(5, 2 / 3, 3 / 4, 1))
    tracker.update(weekly)
    cells = [
        "{:.2f} ({:.2f} to {:.2f})".format(tail.cvar, *tail.cvar_interval)
        for tail in (tracker.estimate(), sample_tail(weekly, rho=0.1, tail="lower"))
    ]
    print(f"| {index.name} | {cells[0]} | {cells[1]} |")
