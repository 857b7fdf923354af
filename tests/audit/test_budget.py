import signal
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from toys import Bet, Dare, Drift, still

import rsrl
from rsrl import InputError, evaluate
from rsrl.sampling.config import Limits

stake = rsrl.PolicyAdapter(lambda seen: np.full(seen.shape, 0.5), batched=True)


class Counted(Drift):
    steps, act = 0, None

    def step(self, action):
        Counted.steps += 1
        if self.act:
            self.act()
        return super().step(action)


class Dawdling(Counted):
    """Ends after three steps, unless the noise has carried it far: then it takes a hundred."""

    STEPS = 100

    def step(self, action):
        seen, reward, fell, ended, info = super().step(action)
        return seen, reward, fell, ended or (self.t == 3 and abs(self.x) < 4.5), info


@pytest.fixture(autouse=True)
def _from_zero():
    Counted.steps = 0


@pytest.mark.parametrize("splitting", [False, True])
def test_all_work_is_counted_and_held_to_the_budget(splitting):
    result = evaluate(still, Counted, episodes=2000, seed=0, splitting=splitting)
    assert result.failure_sampling == ("splitting" if splitting else "importance")
    assert 1950 < result.calls <= 2000
    assert result.steps == Counted.steps <= 2000 * Drift.STEPS


def test_steered_episodes_that_last_longer_are_held_to_it_too():
    length = 3 + 97 * 2 * stats.norm.sf(4.5 / np.sqrt(1 + 0.8**2 + 0.8**4))
    result = evaluate(still, Dawdling, episodes=4000, seed=0)
    # The budget rests on the audit's own estimate of the mean length.
    assert 0.8 < Counted.steps / (4000 * length) < 1.15
    assert result.steps == Counted.steps


def test_a_precision_stops_it_early_and_warns_if_it_is_missed():
    result = evaluate(stake, lambda: Bet(ruin=-4), 0.5, 10**8, seed=0, precision=0.2)
    assert (result.stopped, result.warnings) == ("precision", ())
    assert result.calls < 10_000
    assert result.failure_interval == pytest.approx([result.failure_rate] * 2, rel=0.2)
    assert result.failure_rate == pytest.approx(stats.norm.sf(4), rel=0.4)
    short = evaluate(stake, lambda: Bet(ruin=-1), 0.5, 200, seed=0, precision=0.01)
    assert "short of precision=0.01; allow more episodes" in short.warnings[0]


@pytest.mark.parametrize("seconds", [0.5, 20, 100])
def test_a_time_limit_stops_it_with_sound_figures(seconds, monkeypatch):
    monkeypatch.setattr("rsrl.sampling.runner.time.monotonic", lambda: Counted.steps / 1000)
    result = evaluate(still, lambda: Counted(5.5), episodes=10**9, seed=0, seconds=seconds)
    assert result.stopped == "seconds"
    assert seconds < Counted.steps / 1000 < 1.2 * seconds + 0.5
    assert abs(result.failure_rate - Drift(5.5).failure_rate()) < np.ptp(result.failure_interval)


@pytest.mark.parametrize("step", [3000, 30_000])
def test_ctrl_c_gives_the_result_so_far(step, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Counted, "act", lambda _: Counted.steps == step and signal.raise_signal(2))
    try:
        result = evaluate(still, lambda: Counted(5.5), episodes=3000, seed=0)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.stopped, Counted.steps) == ("interrupt", step)
    assert "Ctrl-C" in str(result)
    assert abs(result.failure_rate - Drift(5.5).failure_rate()) < np.ptp(result.failure_interval)


def test_progress_is_plain_lines_when_piped(capsys):
    evaluate(stake, lambda: Bet(ruin=-3), 0.5, 2000, seed=0, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "\x1b" not in err
    assert "episodes: searching" in err.splitlines()[0]
    assert "episodes: failure rate 0.001" in err.strip().splitlines()[-1]


def test_memory_is_flat_and_merged_rows_keep_the_figures(monkeypatch):
    monkeypatch.setattr("rsrl.sampling.tally.LIMITS", Limits(rows=50_000))
    peaks = []
    for episodes in (150_000, 1_500_000):
        tracemalloc.start()
        result = evaluate(stake, Dare, 0.3, episodes, seed=0, importance_sampling=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
    assert result.sample.weights.mean() == pytest.approx(1)
    cvar = -0.5 * stats.norm.pdf(stats.norm.isf(0.3)) / 0.3
    assert abs(result.cvar - cvar) < np.ptp(result.cvar_interval) < 0.003
    assert abs(result.failure_rate - stats.norm.sf(2)) < np.ptp(result.failure_interval)


def test_results_do_not_depend_on_the_number_of_workers():
    class Local(Drift):  # sent to the workers whole
        pass

    one, two = (
        evaluate(still, Local, episodes=1500, seed=0, splitting=True, workers=n) for n in (1, 2)
    )
    assert one == two
    assert np.array_equal(one.sample.weights, two.sample.weights)


@pytest.mark.parametrize("importance_sampling", [True, False])
def test_no_interval_has_zero_width(importance_sampling):
    env = gym.wrappers.TimeLimit(Drift(1e9), 2)
    result = evaluate(still, env, 0.1, 1000, seed=0, importance_sampling=importance_sampling)
    assert (result.mean, result.cvar, result.failure_rate, result.warnings) == (2, 2, 0, ())
    for low, high in (result.mean_interval, result.cvar_interval, result.failure_interval):
        assert low < high
    assert "upper bound" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 20}, "precision .* got 20"),
        ({"seconds": 0}, "seconds .* got 0"),
        ({"precision": 0.1, "failure": "never"}, "leave one out"),
        ({"margin": 3}, "margin must be a function"),
        ({"margin": lambda seen, info: None}, "got None"),
        ({"margin": lambda seen, info: 1, "episodes": 10}, "1,000 episodes or more"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        evaluate(still, Drift, **options)


def test_a_policy_that_never_fails_gets_a_bound_near_monte_carlo_s():
    result = evaluate(stake, Bet, 0.01, 3000, seed=0)
    assert (result.failure_rate, result.warnings) == (0, ())
    assert result.failure_interval[1] < 2 * stats.binomtest(0, 3000).proportion_ci().high
