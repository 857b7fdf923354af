"""From a file of prices to a portfolio, and to agents, each tested on years that it never saw.

python examples/portfolio.py [--quick]

The prices are those that rsrl/Portfolio-v0 generates. They are saved as prices.csv.
"""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import rsrl

STEPS, EPISODES = (20_000, 100) if "--quick" in sys.argv else (1_000_000, 3000)
RHO = 0.05

prices = 100 * np.cumprod(1 + gym.make("rsrl/Portfolio-v0").unwrapped.returns, axis=0)
days = pd.bdate_range("2010-01-04", periods=len(prices), name="Date")
text = pd.DataFrame(prices, days, ["Bond", "Stock", "Fund"]).round(4).to_csv(lineterminator="\n")
path = Path("prices.csv")
if path.exists() and path.read_text(errors="replace") != text:
    sys.exit("prices.csv is another file; run this in a different folder")
path.write_text(text)

past = rsrl.read_market([path], end="2015")
future = rsrl.read_market([path], start="2016")
command = f"-m rsrl portfolio {path} --rho {RHO} --end 2015 --json".split()
best = json.loads(subprocess.check_output([sys.executable, *command]))["weights"]
weights = np.array([best[name] for name in past.names])
print("Least daily CVaR:", *(f"{n} {w:.0%}" for n, w in zip(past.names, weights, strict=True)))

# An episode is a month of 21 days, from a random day of the history.
seen, unseen = (gym.make("rsrl/Portfolio-v0", returns=part.returns) for part in (past, future))
policies = {"equal weights": lambda window: np.ones(3), "least daily CVaR": lambda window: weights}
for name, rho in (("agent for the mean", 1), ("agent for the tail", RHO)):
    # A warm-up on the mean would put everything in one asset, from where no gradient leads back.
    policies[name] = rsrl.CVaRSPSA(seen, rho=rho, warmup=0, anneal=0, seed=0).learn(STEPS)

print("A month's log growth, as mean and worst 5%. The past flatters what was fitted to it.")
print(f"{'':20}{'2010 to 2015':>18}{'2016 to 2019':>18}")
for name, policy in policies.items():
    results = [
        rsrl.evaluate(policy, env, RHO, EPISODES, seed=1, importance_sampling=False)
        for env in (seen, unseen)
    ]
    print(f"{name:20}" + "".join(f"{r.mean:10.2%}{r.cvar:8.2%}" for r in results))
