"""The paper's Apple and four-stock studies: the figures in docs/results that no command gives.

python benchmarks/finance_paper.py APPLE.csv MSFT.csv AAPL.csv META.csv GOOGL.csv

The first file is Apple's whole history. The pictures are written to docs/img.
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.finance.market import read_market
from rsrl.finance.portfolio import study_portfolio
from rsrl.finance.portfolio_lp import min_cvar_weights
from rsrl.finance.portfolio_spsa import spsa_weights
from rsrl.finance.series_risk import series_risk
from rsrl.reports.finance_figures import frontier, growth_and_drawdown, tail_plot
from rsrl.tables import read_series

if len(sys.argv) != 6:
    sys.exit(__doc__)
apple, *stocks = sys.argv[1:]
pictures = Path(__file__).parents[1] / "docs" / "img"

risk = series_risk(read_series(apple)[0], [0.001])
tail_plot(risk).savefig(pictures / "finance-apple.png", dpi=100)
law = rsrl.fit_model(risk.values, "double_weibull")
tail = rsrl.estimate_tail(lambda x: x[:, 0], inputs=law, rho=0.001, budget=10_000, seed=0)
print(f"Algorithm 1 on the double Weibull: VaR {tail.value_at_risk:.4f}, CVaR {tail.cvar:.4f}")

market = read_market(stocks, "2015", "2023")
for rho in (0.05, 0.001):
    study = study_portfolio(market, rho)
    found = [market.returns @ spsa_weights(market.returns, rho, seed=seed) for seed in range(5)]
    gaps = [rsrl.sample_tail(-returns, rho).cvar / study.least_cvar - 1 for returns in found]
    print(f"SPSA above the least CVaR at rho {rho}, by seed:", *(f"{gap:.2%}" for gap in gaps))
growth = growth_and_drawdown(study.chosen, study.equal, market.dates, "In sample, rho = 0.001")
growth.savefig(pictures / "finance-growth.png", dpi=100)
frontier(study).savefig(pictures / "finance-frontier.png", dpi=100)


def months(policy, returns: np.ndarray) -> str:
    """The mean and the worst 5% of the log growth, over every run of 21 days."""
    env, totals = gym.make("rsrl/Portfolio-v0", returns=returns).unwrapped, []
    for start in range(env.window, len(returns) - env.periods + 1):
        observation, total = env.reset(options={"start": start})[0], 0.0
        for _ in range(env.periods):
            observation, reward, *_ = env.step(policy(observation))
            total += reward
        totals.append(total)
    return f"{np.mean(totals):.1%} | {rsrl.sample_tail(totals, 0.05, tail='lower').cvar:.1%}"


past, future = (
    read_market(stocks, *years).returns for years in (("2015", "2020"), ("2021", "2023"))
)
weights = min_cvar_weights(past, 0.05)
policies = {"equal weights": lambda _: np.ones(4), "least daily CVaR": lambda _: weights}
for seed in range(3):
    env = gym.make("rsrl/Portfolio-v0", returns=past)
    agent = rsrl.CVaRSPSA(env, rho=0.05, warmup=0, anneal=0, seed=seed).learn(1_000_000)
    policies[f"agent, seed {seed}"] = lambda window, agent=agent: agent.predict(window)[0]
for name, policy in policies.items():
    print(f"| {name} | {months(policy, past)} | {months(policy, future)} |")
