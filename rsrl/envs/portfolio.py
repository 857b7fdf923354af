"""``rsrl/Portfolio-v0``: choose weights each period, from a window of past returns."""

from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from rsrl.core.checks import Array, Info, InputError, Seed, check_count, make_rng
from rsrl.envs.scenario import draw_scenario

if TYPE_CHECKING:
    from rsrl.backends.portfolio_batch import PortfolioBatch


def generated_returns(days: int = 2500, seed: Seed = 0) -> Array:
    """Daily returns of a made-up bond, a stock, and a fund that earns more and sometimes crashes.

    Calm and stormy spells alternate, so the past says something of tomorrow's risk.
    """
    rng = make_rng(seed)
    days = check_count("days", days)
    spells = rng.geometric(np.resize([1 / 150, 1 / 30], days))
    stormy = np.searchsorted(np.cumsum(spells), np.arange(days), side="right") % 2
    market, *own = rng.standard_t(5, (4, days)) * (1 + 1.5 * stormy)
    crashes = rng.random(days) < 0.004 + 0.02 * stormy
    bond = 0.0001 - 0.0005 * market + 0.002 * own[0]
    stock = 0.0006 + 0.006 * market + 0.004 * own[1]
    fund = 0.0012 + 0.001 * market + 0.001 * own[2] - 0.06 * crashes
    return np.expm1(np.column_stack([bond, stock, fund]))


class PortfolioEnv(gym.Env):
    """A long-only investor, for ``periods`` in a row from some point of a history.

    The observation is the last ``window`` rows of returns, oldest first. The action, in [0, 1]
    for each asset, is divided by its sum; all zeros mean equal weights. The reward is the log
    growth over the next row, which no observation has shown.

    Args:
        returns: simple returns, a row for each period and a column for each asset.
            By default, `generated_returns`.

    >>> env = PortfolioEnv([[0.0, 0.0], [0.2, -0.1]], window=1, periods=1)
    >>> observation, info = env.reset()
    >>> round(env.step([0.5, 0.5])[-1]["return"], 6)
    0.05
    """

    def __init__(
        self, returns: ArrayLike | None = None, window: int = 5, periods: int = 21
    ) -> None:
        self.returns = generated_returns() if returns is None else _check_returns(returns)
        self.window, self.periods = check_count("window", window), check_count("periods", periods)
        rows, assets = self.returns.shape
        if rows < self.window + self.periods:
            raise InputError(
                f"window={window} and periods={periods} need {self.window + self.periods} rows of "
                f"returns, and there are {rows}; lower one"
            )
        self.scenario = {"start": 1}
        self.observation_space = gym.spaces.Box(-1.0, np.inf, (self.window, assets), np.float64)
        self.action_space = gym.spaces.Box(0.0, 1.0, (assets,), np.float64)
        starts = np.arange(self.window, rows - self.periods + 1)
        wealth = np.append(0, np.cumsum(np.log1p(self.returns.mean(axis=1))))
        self._starts = starts[np.argsort(wealth[starts + self.periods] - wealth[starts])]
        self._now = self._end = 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start at a random row, or at ``options["start"]``."""
        super().reset(seed=seed)
        start = self.start_rows(draw_scenario(self.scenario, options, self.np_random)["start"])[0]
        start = check_count("start", (options or {}).get("start", start), self.window)
        if start > self._starts.max():
            raise InputError(f"start must be at most {self._starts.max()}, got {start}")
        self._now, self._end = start, start + self.periods
        return self.past(np.array([start]))[0], {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        if self._now >= self._end:
            raise gym.error.ResetNeeded("the episode is over, or has not begun; call reset")
        action = np.asarray(action, float)
        if action.shape != self.action_space.shape or not np.isfinite(action).all():
            raise InputError(
                f"the action must be {self.returns.shape[1]} finite numbers, got {action.tolist()}"
            )
        weights = self.weights(action[None])[0]
        gain = float(weights @ self.returns[self._now])
        info = {"row": self._now, "weights": weights, "return": gain}
        self._now += 1
        observation = self.past(np.array([self._now]))[0]
        return observation, float(np.log1p(gain)), False, self._now == self._end, info

    def start_rows(self, z: Array) -> Array:
        """Map normals to starts, all equally likely. Low ones are bad for equal weights."""
        count = len(self._starts)
        return self._starts[np.minimum((ndtr(z) * count).astype(int), count - 1)]

    def past(self, rows: Array) -> Array:
        """For each row, the window that ends just before it."""
        return self.returns[rows[:, None] + np.arange(-self.window, 0)]

    def weights(self, actions: Array) -> Array:
        """For each row of actions, the share of wealth in each asset."""
        shares = np.clip(actions, 0.0, 1.0)
        shares = np.where(shares.any(axis=1, keepdims=True), shares, 1.0)
        return shares / shares.sum(axis=1, keepdims=True)

    def make_batch(self, threads: int | None) -> "PortfolioBatch":
        """Many such episodes at once."""
        from rsrl.backends.portfolio_batch import PortfolioBatch

        return PortfolioBatch(self)


def _check_returns(returns: ArrayLike) -> Array:
    try:
        table = np.array(returns, float)
    except (TypeError, ValueError):
        raise InputError(
            f"returns must be a table of numbers, got {type(returns).__name__}; "
            "rsrl.read_market makes one from files"
        ) from None
    if table.ndim != 2 or table.shape[1] < 2 or not table.size:
        raise InputError(f"returns must have shape (periods, assets >= 2), got {table.shape}")
    for row, column in np.argwhere(~(np.isfinite(table) & (table > -1)))[:1]:
        raise InputError(
            f"returns[{row}, {column}] is {table[row, column]}; pass finite fractions above -1"
        )
    if (np.median(table, axis=0) > 0.5).any() and table.min() > 0:
        raise InputError("returns look like prices; pass prices[1:] / prices[:-1] - 1")
    return table
