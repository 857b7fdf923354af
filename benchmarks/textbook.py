"""The textbook problems of risk-sensitive RL, trained with default settings.

python benchmarks/textbook.py [--seeds FIRST LAST] [PROBLEM ...]

Each policy's CVaR is computed exactly, and so is the best that any function of the
observation can have.
"""

import argparse
from itertools import product

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy import optimize, stats

import rsrl

RHO = 0.05
REACHED = 0.05  # of the gap in CVaR between the mean's best policy and the tail's
NOTHING = np.zeros(1, np.float32)


def cvar(returns, masses):
    """The mean of the worst ``RHO`` of a discrete law."""
    order = np.argsort(returns)
    inside = np.diff(np.minimum(np.cumsum(np.asarray(masses)[order]), RHO), prepend=0)
    return float(np.asarray(returns)[order] @ inside / RHO)


class Stake(gym.Env):
    """A stake from 0 to 1 pays N(1, 2²) for each unit. The tail stakes nothing, the mean all."""

    observation_space, action_space = Box(-1, 1, (1,)), Box(0, 1, (1,))
    budget = 50_000

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return NOTHING, {}

    def step(self, action):
        return NOTHING, float(action[0] * self.np_random.normal(1, 2)), True, False, {}

    def exact(self, stake):
        return stake * (1 - 2 * stats.norm.pdf(stats.norm.ppf(RHO)) / RHO)

    def value(self, agent):
        return self.exact(float(agent.predict(NOTHING)[0][0]))

    def optima(self):
        """The CVaR of the tail's best policy, and of the mean's."""
        return self.exact(0), self.exact(1)


class Order(Stake):
    """The newsvendor buys up to 100 at 2 and sells at 5, to a demand of N(50, 15²).

    The best order is the demand's quantile at ``rho (5 - 2) / 5`` (Gotoh and Takano's formula).
    """

    action_space = Box(0, 100, (1,))
    price, cost, demand = 5, 2, stats.norm(50, 15)

    def profit(self, order, demand):
        return self.price * np.minimum(np.maximum(demand, 0), order) - self.cost * order

    def step(self, action):
        profit = self.profit(float(action[0]), self.np_random.normal(*self.demand.args))
        return NOTHING, float(profit), True, False, {}

    def exact(self, order):
        worst = self.demand.ppf(RHO * (np.arange(100_000) + 0.5) / 100_000)
        return float(self.profit(order, worst).mean())

    def optima(self):
        share = 1 - self.cost / self.price
        best, bold = (self.exact(self.demand.ppf(rho * share)) for rho in (RHO, 1))
        found = optimize.minimize_scalar(lambda order: -self.exact(order), bounds=(0, 100))
        assert abs(found.fun + best) < 1e-3
        return best, bold


class Roads(gym.Env):
    """At each of five junctions the long road costs 2. The short one costs 1, but 2% of the time
    30 more, in an accident that ends the trip."""

    observation_space, action_space = Box(0, 5, (1,)), Discrete(2)
    budget, junctions, chance, damage, detour = 300_000, 5, 0.02, 30, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.junction = 0
        return NOTHING, {}

    def step(self, action):
        self.junction += 1
        accident = bool(self.np_random.random() < self.chance and action == 0)
        reward = -1.0 - self.detour * action - self.damage * accident
        return NOTHING + self.junction, reward, accident, self.junction == self.junctions, {}

    def law(self, longs):
        returns, masses, total, going = [], [], 0.0, 1.0
        for long in longs:
            total -= 1 + self.detour * long
            returns.append(total - self.damage)
            masses.append(going * self.chance * (1 - long))
            going -= masses[-1]
        return np.array([*returns, total]), np.array([*masses, going])

    def value(self, agent):
        return cvar(*self.law(agent.predict(np.arange(self.junctions)[:, None])[0]))

    def optima(self):
        laws = [self.law(longs) for longs in product((0, 1), repeat=self.junctions)]
        return max(cvar(*law) for law in laws), cvar(*max(laws, key=lambda law: law[0] @ law[1]))


PROBLEMS = {"stake": Stake, "roads": Roads, "order": Order}


def study(problem, seeds):
    env = problem()
    best, bold = env.optima()
    values, warned = [], 0
    for seed in seeds:
        agent = rsrl.CVaRSPSA(problem, rho=RHO, seed=seed).learn(problem.budget)
        values.append(env.value(agent))
        warned += bool(agent.warnings)
    reached = sum(best - value <= REACHED * (best - bold) for value in values)
    cells = f"{problem.budget:,}", f"{bold:.2f}", f"{best + 0:.2f}", f"{reached} of {len(values)}"
    each = ", ".join(f"{value + 0:.2f}" for value in values)
    print("|", " | ".join([problem.__name__, *cells, str(warned), each]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 109))
    options = parser.parse_args()
    for name in options.problems:
        study(PROBLEMS[name], range(options.seeds[0], options.seeds[1] + 1))
