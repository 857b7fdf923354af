"""Four fitted laws against a stock's own worst days, and which of them warn.

python examples/fit_stock_losses.py PRICES.csv

The file is any that `rsrl risk` reads.
"""

import sys

from rsrl import fit_tail, read_series, sample_tail

if len(sys.argv) != 2:
    sys.exit(__doc__)
prices = read_series(sys.argv[1], kind="prices")[0].values
losses = 1 - prices[1:] / prices[:-1]

tails = {"the sample": sample_tail(losses, rho=0.001)}
for family in ("generalized_pareto", "student_t", "double_weibull", "normal"):
    tails[family] = fit_tail(losses, rho=0.001, family=family)

for name, tail in tails.items():
    low, high = tail.cvar_interval
    print(f"{name}: CVaR {tail.cvar:.3f} ({low:.3f} to {high:.3f})", *tail.warnings, sep="\n  ")
