"""A quick slice of benchmarks/calibration.py, and each sampler on a problem that needs it."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy import stats
from scipy.special import ndtri
from toys import Bet, Drift, Parts, still

import rsrl
from rsrl import evaluate

stake = rsrl.PolicyAdapter(lambda seen: np.full(seen.shape, 0.5), batched=True)


class Short(Drift):
    """Each sound step pays 1, so that the chain gives the CVaR too."""

    STEPS = 8

    def step(self, action):
        seen, _, fell, *rest = super().step(action)
        return seen, float(not fell), fell, *rest


def test_intervals_cover_and_the_error_is_far_under_monte_carlo_s():
    runs, episodes, rho, env = 30, 2500, 0.01, Short(6.5)
    rate, lost = env.failure_rate(), 0.0
    for env.STEPS in range(1, Short.STEPS + 1):
        lost += env.failure_rate()
    truths = np.array([rate, Short.STEPS - lost / rho])
    results = [evaluate(still, lambda: Short(6.5), rho, episodes, seed) for seed in range(runs)]
    low, high = np.array([(x.failure_interval, x.cvar_interval) for x in results]).T
    assert ((truths >= low.T) & (truths <= high.T)).sum(axis=0).min() >= stats.binom.ppf(
        0.002, runs, 0.95
    )
    assert rate / episodes / np.mean([(x.failure_rate - rate) ** 2 for x in results]) > 30
    assert sum(bool(x.warnings) for x in results) <= runs / 5


def agrees(result, truth, within):
    low, high = result.failure_interval
    return abs(result.failure_rate - truth) < high - low < within * truth and not result.warnings


class Shell(Bet):
    """Fails if twelve undeclared uniforms are together far from their middle, in any direction."""

    def __init__(self):
        pass

    def reset(self, *, seed=None, options=None):
        super(Bet, self).reset(seed=seed)
        self.radius = np.sum(ndtri(self.np_random.random(12)) ** 2)
        return np.ones(1, np.float32), {}

    def step(self, action):
        return (
            np.ones(1, np.float32),
            0.0,
            True,
            False,
            {"failure": self.radius > 35, "room": 35 - self.radius},
        )


def test_a_many_sided_region_is_found_with_the_user_s_margin():
    result = evaluate(stake, Shell, 1, 6000, seed=0, margin=lambda _, info: info["room"])
    assert agrees(result, stats.chi2.sf(35, 12), 0.6)


class Coins(Drift):
    """Fails on eighteen heads in a row, which louder noise makes no likelier."""

    STEPS = 20

    def step(self, action):
        self.x, self.t = (self.x + 1) * (self.np_random.random() < 0.5), self.t + 1
        return np.array([self.x]), 0.0, False, self.t == self.STEPS, {"failure": self.x == 18}


def test_a_run_of_choices_is_found():
    """Monte Carlo would meet one in one audit of 13. The interval covers four times in five."""
    result, truth = evaluate(still, Coins, 1, 10_000, seed=0), 2 * 0.5**18
    assert truth / 2 < result.failure_rate < 2 * truth
    assert result.failure_interval[0] < truth < result.failure_interval[1] < 30 * truth


class Lottery(Bet):
    """Fails by the low digits of a draw, which no sampler can learn."""

    def step(self, action):
        return *super().step(action)[:4], {"failure": self.z * 1e9 % 1 < 0.01}


def test_where_nothing_helps_sampling_is_monte_carlo_and_says_so():
    result = evaluate(stake, Lottery, 0.5, 5000, seed=0)
    assert (result.sampling, result.sampler) == ("plain", "plain sampling")
    assert "the figures are Monte Carlo's" in str(result)
    assert agrees(result, 0.01, 0.7)
    assert len(result.sample.returns) > 0.7 * 5000


def test_an_environment_that_extreme_draws_break_is_still_audited():
    class Brittle(Bet):
        def step(self, action):
            if abs(self.z) > 6:
                raise ValueError("no such mass")
            return super().step(action)

    result = evaluate(stake, Brittle, 0.5, 2000, seed=0)
    assert "no such mass" in result.notes[0]
    assert abs(result.mean - 0.25) < np.ptp(result.mean_interval)


class Windy(Drift):
    """The second draw of the reset sets a wind, and the second of each step is what moves it."""

    observation_space = Box(-np.inf, np.inf, (2,), float)

    def reset(self, **arguments):
        super().reset(**arguments)
        self.wind = 0.4 * self.np_random.normal(size=3)[1]
        return np.zeros(2), {}

    def step(self, action):
        seen, reward, _, ended, _ = super().step(action)
        return np.array([self.t % 2, seen[0]]), reward, self.x > 10, ended, {}

    def noise(self):
        return self.wind + self.np_random.normal(size=2)[1]


def test_the_draws_and_the_observations_behind_failures_are_named():
    policy = rsrl.PolicyAdapter(lambda seen: 0 * seen[..., :1], batched=True)
    result = evaluate(policy, Windy, 1, 3000, seed=0, splitting=False)
    draws = {x.name.partition(" (")[0]: x for x in result.explanation.draws}
    wind, gust = (draws.pop(f"value 1 of normal() in Windy.{x}") for x in ("reset", "noise"))
    assert not draws
    assert "(test_calibration.py:" in wind.name
    assert (wind.shift > 1.5, gust.shift > 0.3, gust.before[0]) == (True, True, 0)
    band = result.explanation.band
    assert (band.paths[:, -1, 1] > 10).all()
    assert band.high[1] < 10
    assert "Observation 1 rises above its normal band" in str(result)
    assert "Observation 0" not in str(result)
    for episode in result.failures:
        assert rsrl.replay(policy, Windy, episode).failed


def test_declared_parts_are_named_in_words():
    (cause,) = evaluate(stake, Parts, 0.5, 3000, seed=0).causes
    assert cause.sources == ("tilt",)
    assert "In these failures, tilt is far out on either side" in cause.sentence


@pytest.mark.parametrize("at", ["reset", "step"])
def test_training_steers_undeclared_draws_and_resumes_exactly(at, tmp_path):
    """Plain batches of 64 never meet a tail of 1e-5, whose best stake is far from the mean's."""

    class Late(Bet):
        def step(self, action):
            self.z = self.np_random.standard_normal() if at == "step" else self.z
            return super().step(action)

    def learn(callback=None):
        return rsrl.CVaRSPSA(lambda: Late(False), 1e-5, seed=0, mean_weight=0).learn(
            12_000, callback
        )

    whole, depth = learn(), stats.norm.pdf(stats.norm.isf(1e-5)) / 1e-5
    assert whole.predict(np.ones(1))[0] == pytest.approx((1 - 0.2 * depth) / 2, abs=0.05)
    learn(lambda row: row.steps < 10_000).save(tmp_path / "a")
    resumed = rsrl.CVaRSPSA.load(tmp_path / "a", lambda: Late(False))
    assert np.array_equal(
        resumed.learn(12_000 - resumed.num_timesteps).parameters, whole.parameters
    )
