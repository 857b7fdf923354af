import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import rsrl

COHORT = ["adult#001", "child#001", "adolescent#001"]


def test_each_episode_meets_one_of_the_cohort_evenly():
    env, names = gym.make("rsrl/Glucose-v0", patient=COHORT), []
    for seed in range(150):
        assert env.reset(seed=seed)[0] in env.observation_space
        names.append(env.unwrapped.patient.name)
    assert stats.chisquare([names.count(name) for name in COHORT]).pvalue > 0.001
    with pytest.raises(rsrl.InputError, match="empty"):
        gym.make("rsrl/Glucose-v0", patient=[])


def test_a_cohort_s_episodes_are_those_of_its_patients_alone():
    cohort = gym.make("rsrl/Glucose-v0", patient=COHORT).unwrapped.make_batch(1)
    z = np.random.default_rng(0).standard_normal((6, sum(cohort.scenario.values())))
    z[:, -1], whose = [2, -2, 0, 0, -1, 1], [2, 0, 1, 1, 0, 2]
    rates = np.array([[0.01], [0.02], [0.2], [0.005], [0.03], [0.015]])  # the third kills early

    def run(batch, z, rates):
        batch.reset(z, ids := np.arange(len(z)))
        returns = np.zeros(len(z))
        while len(ids):
            step = batch.step(ids, rates[ids])
            returns[ids] += step.rewards
            ids = ids[~(step.terminated | step.truncated)]
        return np.column_stack([returns, batch.margin(), batch.conditions.sensitivity])

    together = run(cohort, z, rates)
    assert cohort.metrics()["died"][2] == 1
    for i, k in enumerate(whose):
        alone = gym.make("rsrl/Glucose-v0", patient=COHORT[k]).unwrapped.make_batch(1)
        np.testing.assert_allclose(together[i], run(alone, z[[i], :-1], rates[[i]])[0])
