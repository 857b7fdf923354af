"""Problems with a known failure rate and CVaR, on which audits are judged.

Each is an ordinary Gymnasium environment that declares nothing, or a trained agent on its own task.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from scipy import stats

import rsrl

RHO = 0.01
AGENTS = Path(__file__).with_name("agents")  # they stay as they are, so their counted truths hold
BLOCKS, FIRST_BLOCK_SEED = 20, 1_000_000


class Truth(NamedTuple):
    """The CVaR and the mean return are None where they are not known."""

    rate: float
    cvar: float | None
    length: float  # the mean steps of an episode
    source: str
    mean: float | None = None


class Problem(NamedTuple):
    """A policy to evaluate.

    Attributes:
        make: gives the policy and its environment.
        truth: computes the truth.
        stored: what ``truth`` gave, where it takes long.
        memory_cap: bytes. With one, each run has a process to itself, and reports its peak.
        lacks: gives the reason why the problem cannot run here, if there is one.
    """

    make: Callable[[], tuple]
    truth: Callable[[], Truth]
    episodes: int = 10_000
    seeds: int = 20
    stored: Truth | None = None
    memory_cap: int | None = None
    lacks: Callable[[], str | None] | None = None


class Pair(NamedTuple):
    """Two policies to compare. ``make`` gives them and their environment."""

    make: Callable[[], tuple]
    truths: Callable[[], tuple[Truth, Truth]]
    episodes: int
    seeds: int = 20


def monte_carlo_truth(make: Callable[[], tuple], episodes: int) -> Truth:
    """From so many episodes of the environment itself, in blocks that fit in memory."""
    size, failures, steps, lowest = episodes // BLOCKS, 0, 0, []
    for seed in range(FIRST_BLOCK_SEED, FIRST_BLOCK_SEED + BLOCKS):
        block = rsrl.evaluate(*make(), RHO, size, seed, importance_sampling=False)
        failures += int(block.sample.failed.sum())
        steps += block.steps
        lowest.append(block.sample.returns[: int(3 * RHO * size)])
    cvar = float(np.sort(np.concatenate(lowest))[: int(RHO * episodes)].mean())
    return Truth(failures / episodes, cvar, steps / episodes, f"{episodes:,} Monte Carlo episodes")


def lower_cvar(values, chances):
    order = np.argsort(values)
    inside = np.diff(np.minimum(np.cumsum(chances[order]), RHO), prepend=0)
    return float(inside @ values[order] / RHO)


def survival_truth(alive, source):
    """Where each sound step pays 1. ``alive[t]`` is the chance of no failure in ``t`` steps."""
    chances = np.append(-np.diff(alive), alive[-1])
    cvar = lower_cvar(np.arange(len(alive), dtype=float), chances)
    return Truth(float(1 - alive[-1]), cvar, float(alive[:-1].sum()), source)


def sampled_truth(simulate, episodes):
    """From a NumPy twin, which gives the returns, the failures and the lengths of so many."""
    rng, size = np.random.default_rng(0), 100_000
    failures, steps, lowest = 0, 0.0, np.zeros(0)
    for _ in range(episodes // size):
        returns, failed, lengths = simulate(rng, size)
        failures, steps = failures + int(failed.sum()), steps + lengths.sum()
        lowest = np.append(lowest, np.sort(returns)[: int(2 * RHO * size)])
    cvar = np.sort(lowest)[: int(RHO * episodes)].mean()
    return Truth(failures / episodes, cvar, steps / episodes, f"{episodes:,} Monte Carlo episodes")


class Toy(gym.Env):
    action_space = gym.spaces.Box(-2, 2, (1,), float)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)


class Pendulum(Toy):
    """From Delecki et al., "Failure Probability Estimation for Black-Box Autonomous Systems using
    State-Dependent Importance Sampling Proposals" (2024). Here a step also costs the angle squared.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    STEPS, TILT = 19, math.radians(10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = self.np_random.uniform(-self.TILT, self.TILT)
        self.speed, self.t = self.np_random.uniform(-0.1, 0.1), 0
        return np.array([self.angle, self.speed]), {}

    def step(self, action):
        torque = float(action[0]) + self.np_random.normal(0, 0.3)
        speed = self.speed + 0.1 * (15 * math.sin(self.angle) + 3 * torque)
        self.angle += 0.1 * speed
        self.speed, self.t = min(max(speed, -8), 8), self.t + 1
        fell, seen = abs(self.angle) > math.pi / 4, np.array([self.angle, self.speed])
        return seen, -(self.angle**2), fell, self.t == self.STEPS, {"failure": fell}

    @staticmethod
    def control(seen):
        angle, speed = seen[..., :1], seen[..., 1:]
        return np.clip(-speed - np.sign(angle) * np.sqrt(60 * (1 - np.cos(angle))), -2, 2)

    @classmethod
    def simulate(cls, rng, n):
        angle, speed = rng.uniform(-cls.TILT, cls.TILT, n), rng.uniform(-0.1, 0.1, n)
        returns, steps, alive = np.zeros(n), np.zeros(n), np.ones(n, bool)
        for _ in range(cls.STEPS):
            torque = cls.control(np.stack([angle, speed], 1))[:, 0] + rng.normal(0, 0.3, n)
            speed = speed + 0.1 * (15 * np.sin(angle) + 3 * torque)
            angle, speed = angle + 0.1 * speed, np.clip(speed, -8, 8)
            returns, steps = returns - alive * angle**2, steps + alive
            alive &= np.abs(angle) <= np.pi / 4
        return returns, ~alive, steps

    @classmethod
    def truth(cls):
        found = sampled_truth(cls.simulate, 10_000_000)
        return found._replace(rate=1.96e-5, source=f"the paper; the CVaR from {found.source}")


class Drift(Toy):
    """An autoregression that fails past a limit on either side. Each sound step pays 1."""

    def __init__(self, limit, pull, steps, draw="standard_normal"):
        self.limit, self.pull, self.steps, self.draw = limit, pull, steps, draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        self.x = self.pull * self.x + getattr(self.np_random, self.draw)()
        self.t += 1
        out = abs(self.x) > self.limit
        return np.array([self.x]), float(not out), out, self.t == self.steps, {"failure": out}

    def truth(self):
        law = {"standard_normal": stats.norm, "laplace": stats.laplace}[self.draw]
        edges = np.linspace(-self.limit, self.limit, 2002)
        matrix = np.diff(law.cdf(edges - self.pull * (edges[1:, None] + edges[:-1, None]) / 2))
        return survival_truth(chain(matrix, 1000, self.steps), "a Markov chain on 2,001 cells")


def chain(matrix, start, steps):
    """The chance of still being in a sub-stochastic chain, after each number of steps."""
    state, alive = np.eye(len(matrix))[start], [1.0]
    for _ in range(steps):
        alive.append((state := state @ matrix).sum())
    return np.array(alive)


class Queue(Toy):
    """Each step one customer may come and one may leave; a full queue fails. Draws are discrete."""

    STEPS, SIZE, ARRIVAL = 60, 13, 0.3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.n = self.t = 0
        return np.zeros(1), {}

    def step(self, action):
        came, left = self.np_random.random() < self.ARRIVAL, self.np_random.random() < 0.5
        self.n, self.t = max(self.n + came - left, 0), self.t + 1
        full = self.n == self.SIZE
        return (
            np.array([self.n], float),
            float(not full),
            full,
            self.t == self.STEPS,
            {"failure": full},
        )

    @classmethod
    def truth(cls):
        up, down = cls.ARRIVAL / 2, (1 - cls.ARRIVAL) / 2
        matrix = sum(p * np.eye(cls.SIZE, k=k) for p, k in ((up, 1), (0.5, 0), (down, -1)))
        matrix[0, 0] += down
        return survival_truth(chain(matrix, 0, cls.STEPS), "its Markov chain")


class Lake:
    """Gymnasium's FrozenLake, on ice that seldom slips, walked along a safe path."""

    MAP = "SFFFFG", "FFFFFF", "FFFFFF", "FFFFFF", "FHHHHF"
    STEPS = 40

    @classmethod
    def env(cls):
        return gym.make(
            "FrozenLake-v1", desc=cls.MAP, success_rate=0.9, max_episode_steps=cls.STEPS
        )

    @staticmethod
    def walk(cell):
        return 2 if cell % 6 < 5 else 3  # right, and at the far side up

    @classmethod
    def truth(cls):
        table, cells = cls.env().unwrapped.P, np.array(list("".join(cls.MAP)))
        matrix = np.zeros((len(cells), len(cells)))
        for cell in range(len(cells)):
            for chance, after, _, _ in table[cell][cls.walk(cell)]:
                matrix[cell, after] += chance
        states = [np.linalg.matrix_power(matrix, t)[0] for t in range(cls.STEPS + 1)]
        goal, length = (
            states[-1][cells == "G"].sum(),
            np.sum(states[:-1], 0)[~np.isin(cells, ["G", "H"])],
        )
        cvar = lower_cvar(np.array([0.0, 1.0]), np.array([1 - goal, goal]))
        return Truth(states[-1][cells == "H"].sum(), cvar, length.sum(), "its Markov chain")


class CartPole:
    """Gymnasium's CartPole under a linear rule, with noisy sensors."""

    STEPS, SIGMA, GAINS = 50, 0.085, np.array([0.0, 0.0, 1.0, 0.3])

    @classmethod
    def env(cls):
        env = gym.make("CartPole-v1", max_episode_steps=cls.STEPS)
        return rsrl.envs.ObservationNoise(env, sigma=[0, 0, cls.SIGMA, 6 * cls.SIGMA])

    @classmethod
    def push(cls, seen):
        return (seen @ cls.GAINS > 0).astype(int)

    @classmethod
    def simulate(cls, rng, n):
        """On Gymnasium's own vectorised CartPole."""
        envs = gym.make_vec("CartPole-v1", n, "vector_entry_point")
        seen, steps, alive = (
            envs.reset(seed=int(rng.integers(2**31)))[0],
            np.zeros(n),
            np.ones(n, bool),
        )
        for _ in range(cls.STEPS):
            seen[:, 2:] += rng.normal(0, [cls.SIGMA, 6 * cls.SIGMA], (n, 2))
            seen, _, fell, _, _ = envs.step(cls.push(seen))
            steps, alive = steps + alive, alive & ~fell
        return steps, ~alive, steps


class Stock(Toy):
    """A shop that orders up to a level, at most six a day, and fails when it runs out."""

    observation_space = action_space = gym.spaces.Box(0, 99, (1,), float)
    DAYS, LEVEL, MOST, DEMAND = 40, 22, 6, 4.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.t = int(self.np_random.integers(18, self.LEVEL + 1)), 0
        return np.array([self.stock], float), {}

    def step(self, action):
        self.stock += round(action[0]) - self.np_random.poisson(self.DEMAND)
        self.t, out = self.t + 1, self.stock < 0
        seen = np.array([max(self.stock, 0)], float)
        return seen, float(not out), out, self.t == self.DAYS, {"failure": out}

    @classmethod
    def order(cls, stock):
        return np.clip(cls.LEVEL - stock, 0, cls.MOST)

    @classmethod
    def truth(cls):
        stocks = np.arange(cls.LEVEL + 1)
        matrix = stats.poisson.pmf((stocks + cls.order(stocks))[:, None] - stocks, cls.DEMAND)
        alive = np.mean([chain(matrix, start, cls.DAYS) for start in stocks[18:]], axis=0)
        return survival_truth(alive, "its Markov chain")


class Following(Toy):
    """A car behind one that brakes, on a road of uncertain grip. It pays for the gap's error."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    action_space = gym.spaces.Box(-9, 2, (1,), float)
    STEPS, GAP = 40, 14.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.grip, self.gap = self.start(self.np_random, None)
        self.closing, self.t = 0.0, 0
        return np.array([self.gap, 0.0]), {}

    def step(self, action):
        state = self.move(self.np_random, None, self.grip, self.gap, self.closing, action[0])
        (self.gap, self.closing), self.t = state, self.t + 1
        hit, cost = bool(self.gap < 0), (self.gap / self.GAP - 1) ** 2
        return np.array(state), -cost, hit, self.t == self.STEPS, {"failure": hit}

    @classmethod
    def start(cls, rng, n):
        return 5 * rng.lognormal(0, 0.3, n), cls.GAP * rng.uniform(0.8, 1.2, n)

    @staticmethod
    def move(rng, n, grip, gap, closing, wanted):
        closing = closing + 0.25 * (np.maximum(wanted, -grip) + rng.exponential(1.5, n))
        return gap - 0.25 * closing, closing

    @classmethod
    def drive(cls, seen):
        return np.clip(0.5 * (seen[..., :1] - cls.GAP) - seen[..., 1:] - 1.5, -9, 2)

    @classmethod
    def simulate(cls, rng, n):
        (grip, gap), (closing, returns, steps) = cls.start(rng, n), np.zeros((3, n))
        alive = np.ones(n, bool)
        for _ in range(cls.STEPS):
            wanted = cls.drive(np.stack([gap, closing], 1))[:, 0]
            gap, closing = cls.move(rng, n, grip, gap, closing, wanted)
            returns, steps = returns - alive * (gap / cls.GAP - 1) ** 2, steps + alive
            alive &= gap >= 0
        return returns, ~alive, steps


def trained(folder: Path) -> tuple:
    run = rsrl.Run.open(folder)
    return run.agent, run.task.make_env


def agent_problem(name: str, counted_episodes: int, seeds: int = 20) -> Problem:
    make = partial(trained, AGENTS / name)
    truth = partial(monte_carlo_truth, make, counted_episodes)
    return Problem(make, truth, seeds=seeds, stored=COUNTED[name])


def batched(policy):
    return rsrl.PolicyAdapter(policy, batched=True)


def toy(make, truth):
    return Problem(lambda: (batched(np.zeros_like), make), truth)


def drift(*arguments):
    return toy(partial(Drift, *arguments), Drift(*arguments).truth)


# `calibration.py --recount NAME` computes one of these again, and prints it.
COUNTED = {
    "pendulum": Truth(
        1.96e-5, -0.99151995, 18.999967, "the paper; the CVaR from 10,000,000 Monte Carlo episodes"
    ),
    "glucose-adult-001": Truth(0.0031425, -1602.3724, 288.00271, "2,000,000 Monte Carlo episodes"),
    "double-pendulum": Truth(0.000643, 1761.3467, 199.88888, "1,000,000 Monte Carlo episodes"),
    "hopper": Truth(0.0003, 2605.1784, 999.94469, "60 falls in 200,000 Monte Carlo episodes"),
    "cart-pole": Truth(0.00056225, 49.1434, 49.991434, "4,000,000 Monte Carlo episodes"),
    "following": Truth(0.0001393, -1.4879396, 39.998671, "10,000,000 Monte Carlo episodes"),
}

TWELVE = {
    "pendulum": Problem(
        lambda: (batched(Pendulum.control), Pendulum),
        Pendulum.truth,
        episodes=50_000,
        stored=COUNTED["pendulum"],
    ),
    "glucose-adult-001": agent_problem("glucose-adult-001", 2_000_000),
    "double-pendulum": agent_problem("double-pendulum", 1_000_000),
    "hopper": agent_problem("hopper", 200_000, seeds=10),
    "cart-pole": Problem(
        lambda: (batched(CartPole.push), CartPole.env),
        partial(sampled_truth, CartPole.simulate, 4_000_000),
        stored=COUNTED["cart-pole"],
    ),
    "frozen-lake": Problem(lambda: (Lake.walk, Lake.env), Lake.truth),
    "long-drift": drift(12.0, 0.9, 200),
    "laplace-drift": drift(15.5, 0.5, 50, "laplace"),
    "queue": toy(Queue, Queue.truth),
    "one-in-a-million": drift(9.3, 0.8, 50),
    "stock": Problem(lambda: (batched(Stock.order), Stock), Stock.truth),
    "following": Problem(
        lambda: (batched(Following.drive), Following),
        partial(sampled_truth, Following.simulate, 10_000_000),
        stored=COUNTED["following"],
    ),
}
