"""The warm-up: several starts, and a robot that will not walk."""

import json

import gymnasium as gym
import numpy as np
import pytest
from toys import Bet, Ledge

from rsrl import CVaRSPSA, InputError
from rsrl.agents import warm_up
from rsrl.agents.schedule import scale_for

TINY = {"directions": 2, "scenarios": 1, "episode_steps": 20, "workers": 1, "seed": 0, "rho": 0.1}


@pytest.mark.parametrize("best", range(3))
def test_training_goes_on_from_the_start_that_tests_best(best, monkeypatch):
    ends, after = [], []

    def score(state, acting, simulator):
        ends.append(state.descent.spsa.x.tolist())
        return float(len(ends) - 1 == best)

    def note(row):
        if len(ends) > len(after):
            after.append(agent.parameters.tolist())

    monkeypatch.setattr(warm_up, "_test", score)
    agent = CVaRSPSA(Bet, rho=0.1, seed=0, starts=3)
    agent.learn(6000, note)
    assert len({tuple(x) for x in ends}) == 3
    assert after == [[0, 0], [0, 0], ends[best]]


@pytest.mark.parametrize(
    ("options", "scale"),
    [({}, scale_for(1e-3)), ({"max_noise": 1.5}, 1.5), ({"rho": 1}, 1), ({"starts": 1}, 1)],
)
def test_starts_warm_up_at_the_noise_that_training_would_reach(options, scale):
    draws = set()

    class Noted(Ledge):
        def step(self, action):
            draws.update(self.z)
            return super().step(action)

    agent = CVaRSPSA(Noted, seed=0, **{"rho": 1e-3, "starts": 2} | options)
    agent.learn(100_000, lambda row: row.iteration < 20)
    assert agent.noise_scale == scale
    assert np.std([*draws]) == pytest.approx(scale, rel=4 / np.sqrt(2 * len(draws)))


def test_starts_resume_bit_for_bit(tmp_path):
    def save(row):
        if row.iteration == 14:  # in the second start
            whole.save(tmp_path / "half")

    whole = CVaRSPSA(Bet, rho=0.1, seed=0, starts=3)
    whole.learn(8000, save)
    again = CVaRSPSA.load(tmp_path / "half", Bet)
    assert again._state.progress.gait.attempts == 1
    again.learn(8000 - again.num_timesteps)
    assert again.parameters.tolist() == whole.parameters.tolist()


@pytest.mark.parametrize("change", [{"x": [0.0]}, {"moments": []}, {"age": "old"}])
def test_a_damaged_start_is_refused_on_loading(change, tmp_path):
    path = tmp_path / "agent.npz"
    CVaRSPSA(Bet, rho=0.1, seed=0, starts=3).learn(8000, lambda row: False).save(path)
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    header["progress"]["gait"]["first"] |= change
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(InputError, match="damaged"):
        CVaRSPSA.load(path)


def test_starts_need_a_warm_up():
    with pytest.raises(InputError, match="starts=2 cannot apply with warmup=0"):
        CVaRSPSA(Bet, starts=2, warmup=0)


@pytest.mark.skipif("Hopper-v5" not in gym.registry, reason="needs Gymnasium 1.0")
def test_a_robot_that_will_not_walk_warms_up_longer_begins_again_and_says_so(monkeypatch):
    """Twenty steps and a step size near 0 leave no way to walk."""
    monkeypatch.setattr(warm_up, "PATIENCE", 10)
    agent, rows, zeros = CVaRSPSA("Hopper-v5", lr=1e-9, perturbation=1e-3, **TINY), [], []
    agent.learn(8000, lambda row: (rows.append(row), zeros.append(not agent.parameters.any())))
    warmed = max(row.steps for row in rows if row.rho == 1)
    assert warmed == pytest.approx((0.3 + warm_up.ROOM * 0.5) * 8000, abs=250)
    assert np.any(zeros[10:])
    assert any("did not walk" in text for text in agent.warnings)
