"""From a file of prices to a portfolio, and to agents, each tested on years that it never saw.

python examples/portfolio.py [--quick]

The prices are generated. They are saved as prices.csv, for `rsrl portfolio prices.csv` to try.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import rsrl
from rsrl.envs.portfolio import generated_returns
from rsrl.studies.portfolio_lp import min_cvar_weights

STEPS, EPISODES = (20_000, 100) if "--quick" in sys.argv else (1_000_000, 3000)
RHO, DAYS = 0.05, 6000

prices = 100 * np.cumprod(1 + generated_returns(DAYS, seed=1), axis=0)
days = pd.bdate_range("2000-01-03", periods=DAYS, name="Date")
text = pd.DataFrame(prices, days, ["Bond", "Stock", "Fund"]).round(4).to_csv(lineterminator="\n")
path = Path("prices.csv")
if path.exists() and path.read_text(errors="replace") != text:
    sys.exit("prices.csv is another file; run this in a different folder")
path.write_text(text)

past = rsrl.read_market([path], end="2014")
future = rsrl.read_market([path], start="2015")
weights = min_cvar_weights(past.returns, RHO)
print("Least daily CVaR:", *(f"{n} {w:.0%}" for n, w in zip(past.names, weights, strict=True)))

# An episode is a month of 21 days, from a random day of the history.
seen, unseen = (gym.make("rsrl/Portfolio-v0", returns=part.returns) for part in (past, future))
policies = {"equal weights": lambda window: np.ones(3), "least daily CVaR": lambda window: weights}
for name, rho in (("agent for the mean", 1), ("agent for the tail", RHO)):
    # A warm-up on the mean would put everything in one asset, from where no gradient leads back.
    policies[name] = rsrl.CVaRSPSA(seen, rho=rho, warmup=0, anneal=0, seed=0).learn(STEPS)

print("A month's log growth, as mean and worst 5%. The past flatters what was fitted to it.")
print(f"{'':20}{'2000 to 2014':>18}{'2015 to 2022':>18}")
for name, policy in policies.items():
    results = [
        rsrl.evaluate(policy, env, RHO, EPISODES, seed=1, importance_sampling=False)
        for env in (seen, unseen)
    ]
    print(f"{name:20}" + "".join(f"{r.mean:10.2%}{r.cvar:8.2%}" for r in results))
