from types import SimpleNamespace

import numpy as np
import pytest

from rsrl.envs.glucose import observation as obs


@pytest.fixture
def basal_bolus():
    """A controller for one observation or many: basal, and ``bolus`` times the meal's dose."""

    def controller(patient, bolus=1.0):
        per_gram = bolus / patient.carb_ratio / 5
        return lambda seen: patient.basal + per_gram * seen[..., [obs.CARBS]]

    return controller


@pytest.fixture
def play():
    """Run one episode: its observations (the first too), rewards and infos."""

    def run(env, controller, seed=0, **scenario):
        observations = [env.reset(seed=seed, options={"scenario": scenario})[0]]
        rewards, infos, done = [], [], False
        while not done:
            observation, reward, terminated, truncated, info = env.step(
                controller(observations[-1])
            )
            observations.append(observation)
            rewards.append(reward)
            infos.append(info | {"terminated": terminated, "truncated": truncated})
            done = terminated or truncated
        columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
        return SimpleNamespace(
            observations=np.array(observations),
            rewards=np.array(rewards),
            metrics=infos[-1]["metrics"],
            **columns,
        )

    return run
