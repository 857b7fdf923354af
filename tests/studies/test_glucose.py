from types import SimpleNamespace

import numpy as np
import pytest

from rsrl.audit.summary import Sample
from rsrl.envs.glucose.metrics import risk_index
from rsrl.reports.run import write_report
from rsrl.studies.glucose import clock, replay, review, tail_in_words
from rsrl.studies.run import Run
from rsrl.studies.task import load_task


def test_planted_kinds_of_day_are_put_into_words():
    z = np.random.default_rng(0).standard_normal((8000, 113))
    z[:6000, 13] += np.log(1.6) / 0.25  # dinner's counting error
    z[:6000, 15] += 2.5  # sensitivity
    z[6000:, 1] += 3  # lunch's time
    z[6000:, 15] -= 2.5
    result = SimpleNamespace(sample=Sample(None, np.ones(8000), None, None, z))
    (first, common), (second, rare) = tail_in_words(load_task("glucose"), result, 1.0)
    assert (first, second) == pytest.approx((0.75, 0.25), abs=0.02)
    assert common.startswith("insulin sensitivity 6")
    assert any(f"higher than usual, dinner over-counted by {n}%" in common for n in (59, 60, 61))
    assert any(rare.startswith(f"lunch {n} minutes late") for n in (59, 60, 61))
    assert rare.endswith("lower than usual")


def test_the_clock_starts_at_six():
    assert [clock(m) for m in (0, 1085, 1500)] == ["06:00", "00:05", "07:00 on day 2"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"days": 2, "announced": False, "action_gain": 0.1, "rho": 1},
        {"variability": 0, "env_args.meals": [], "max_episode_steps": 100},
    ],
    ids=str,
)
def test_the_pictured_days_are_the_tested_ones_and_the_report_is_whole(changes, tmp_path):
    run = Run.start(load_task("glucose", {"steps": 0, "eval_episodes": 1000} | changes), tmp_path)
    result = run.evaluate()
    sample = result.sample
    days = replay(run.task, run.agent, sample.scenarios[20:23], sample.seeds[20:23])
    assert -risk_index(days.bg).sum(axis=1) == pytest.approx(sample.returns[20:23])
    assert run.summary(result)["mean_risk_index"] == pytest.approx(-result.mean / days.bg.shape[1])
    page = write_report(run, result, review(run.task, run.agent, result)).read_text()
    assert page.count("<img") == 4 + ("Each orange line is a failing episode" in page)
    assert "not for dosing" in page
    assert "carbohydrate ratio (g/U)" in page
