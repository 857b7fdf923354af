import numpy as np
import pytest

from rsrl.core.checks import InputError
from rsrl.envs.glucose.env import GlucoseEnv
from rsrl.envs.glucose.model import LANES
from rsrl.envs.scenario import split_scenario

ENV = GlucoseEnv("adolescent#002")
Z = 2 * np.random.default_rng(0).standard_normal((300, 113))  # wide, so that some die each way


def run(z, controller, threads=1):
    batch = ENV.make_batch(threads)
    observations, ids = batch.reset(z, np.zeros(len(z), int)), np.arange(len(z))
    returns, failed = np.zeros(len(z)), np.zeros(len(z), bool)
    while len(ids):
        step = batch.step(ids, controller(observations))
        returns[ids] += step.rewards
        failed[ids] |= step.failed
        running = ~(step.terminated | step.truncated)
        ids, observations = ids[running], step.observations[running]
    results = {"return": returns, "failed": failed, "margin": batch.margin()}
    return results | {"bg": batch.bg, "insulin": batch.insulin} | batch.metrics()


@pytest.fixture
def controller(basal_bolus):
    return basal_bolus(ENV.patient)


def test_results_depend_on_neither_threads_nor_neighbours(controller, monkeypatch):
    monkeypatch.setattr("rsrl.backends.glucose.batch.EPISODES_PER_THREAD", LANES)
    whole = run(Z, controller)
    for rows, threads in [(slice(None), 2), (slice(None, None, -7), None), (slice(41, 42), 1)]:
        for name, values in run(Z[rows], controller, threads).items():
            np.testing.assert_array_equal(values, whole[name][rows], err_msg=name)


def test_it_gives_the_numbers_of_the_gymnasium_environment(controller, play):
    batch = run(Z, controller)
    for i in (0, batch["bg"][:, -1].argmin(), batch["bg"][:, -1].argmax()):
        day = play(ENV, controller, **split_scenario(ENV.scenario, Z[i]))
        np.testing.assert_array_equal(batch["bg"][i, : len(day.bg)], day.bg)
        assert batch["return"][i] == day.rewards.cumsum()[-1]
        assert day.metrics == {name: batch[name][i] for name in day.metrics}


def test_margin_is_negative_exactly_in_failures(controller):
    batch = run(Z, controller)
    lowest, high = batch["bg"].min(axis=1), batch["bg"][:, -1] > 600
    assert (high & (lowest > 54)).any()
    assert (lowest < 10).any()
    assert not batch["failed"].all()
    np.testing.assert_array_equal(batch["margin"] < 0, batch["failed"])
    np.testing.assert_array_equal(batch["margin"][~high], lowest[~high] - 54)
    assert not batch["insulin"][batch["bg"][:, -2] < 10, -1].any()


def test_an_episode_cut_short_is_measured_on_the_steps_it_ran():
    batch = ENV.make_batch(1)
    batch.reset(np.zeros((2, 113)), np.zeros(2, int))
    for t in range(60):
        ids = np.arange(2 if t < 6 else 1)
        batch.step(ids, np.zeros((len(ids), 1)))
    assert list(np.isfinite(batch.bg).sum(axis=1)) == [60, 6]
    assert list(batch.metrics()["time_above_180"]) == [np.mean(batch.bg[0, :60] > 180), 0]
    assert batch.metrics()["time_in_range"][1] == 1
    assert batch.margin()[1] == batch.bg[1, :6].min() - 54


@pytest.mark.parametrize("ids", [[1, 0], [0, 0], [0, 2], [-1, 0]])
def test_bad_ids(ids):
    batch = ENV.make_batch(1)
    batch.reset(Z[:2], np.zeros(2, int))
    with pytest.raises(InputError, match="rising order"):
        batch.step(np.array(ids), np.zeros((2, 1)))


def test_bad_arguments():
    with pytest.raises(InputError, match="threads must be"):
        ENV.make_batch(0)
    with pytest.raises(InputError, match=r"shape \(episodes, 113\)"):
        ENV.make_batch(1).reset(Z[:, :5], np.zeros(len(Z), int))
