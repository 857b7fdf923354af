"""The textbook problems of risk-sensitive RL, trained with default settings.

python benchmarks/textbook.py [--seeds FIRST LAST] [PROBLEM ...]

Each policy's CVaR is computed exactly, and so is the best that any function of the
observation can have.
"""

import argparse
import heapq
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


class Cliff(gym.Env):
    """Sutton and Barto's cliff, 3 cells by 5, with wind. The walker sees which cell it is in.

    The start and the goal are the bottom corners, with the cliff between. A step costs 1, and 1%
    of the time goes down, whatever was chosen. A fall costs 30 more, and ends the walk.
    """

    rows, columns, limit, wind, damage = 3, 5, 20, 0.01, 30
    observation_space, action_space = Discrete(rows * columns), Discrete(4)
    moves, down = ((1, 0), (0, 1), (-1, 0), (0, -1)), 2  # up, right, down, left
    budget = 1_000_000

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.time = 0
        return 0, {}

    def after(self, cell, action):
        """The next cell, whether it is the cliff, and whether it is the goal."""
        (row, column), (up, right) = divmod(cell, self.columns), self.moves[action]
        row, column = (
            min(max(row + up, 0), self.rows - 1),
            min(max(column + right, 0), self.columns - 1),
        )
        cell = row * self.columns + column
        return cell, 0 < cell < self.columns - 1, cell == self.columns - 1

    def step(self, action):
        blown = self.np_random.random() < self.wind
        self.cell, fell, arrived = self.after(self.cell, self.down if blown else action)
        self.time += 1
        reward, late = -1.0 - self.damage * fell, self.time == self.limit
        return self.cell, reward, fell or arrived, late, {"failure": fell}

    def plan(self, cost, fixed):
        """Backward induction: the least mean ``cost`` of the whole loss, and the first actions.

        ``fixed`` maps cells to their actions. In the others, the walker may also watch the clock.
        """
        cells, actions = range(self.rows * self.columns), range(len(self.moves))
        moves = np.array([[self.after(cell, action) for action in actions] for cell in cells])
        following, fell, arrived = moves.transpose(2, 0, 1)
        barred = np.array([[fixed.get(cell, a) != a for a in actions] for cell in cells])
        values = np.full(len(cells), cost(self.limit), float)
        for time in range(self.limit, 0, -1):
            q = np.where(fell | arrived, cost(time + self.damage * fell), values[following])
            q = np.where(barred, np.inf, (1 - self.wind) * q + self.wind * q[:, [self.down]])
            values = q.min(axis=1)
        return values[0], dict(enumerate(q.argmin(axis=1)))

    def exact(self, fixed):
        """By Rockafellar and Uryasev's least of ``t + E (L - t)+ / rho``; losses are whole."""
        return -min(
            t + self.plan(lambda loss, t=t: np.maximum(loss - t, 0), fixed)[0] / RHO
            for t in range(self.limit + self.damage + 1)
        )

    def value(self, agent):
        cells = range(self.rows * self.columns)
        return self.exact({cell: int(agent.predict(cell)[0]) for cell in cells})

    def optima(self):
        """The best action for each cell, by branch and bound: a free cell can only help."""
        cells, queue = [0, *range(self.columns, self.rows * self.columns)], [(0.0, 0, ())]
        while len(queue[0][2]) < len(cells):
            _, depth, chosen = heapq.heappop(queue)
            for action in range(len(self.moves)):
                bound = self.exact(dict(zip(cells, (*chosen, action), strict=False)))
                heapq.heappush(queue, (round(-bound, 9), depth - 1, (*chosen, action)))
        return -queue[0][0], self.exact(self.plan(lambda loss: loss, {})[1])


PROBLEMS = {"stake": Stake, "roads": Roads, "order": Order, "cliff": Cliff}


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
