import errno
import json
import pickle

import numpy as np
import pytest
from release.checks import changed
from release.surface import FIXTURES, read
from scipy import stats
from toys import Bet, Goal, Ledge, noisy

from rsrl import CVaRSPSA, InputError


def make():
    return noisy("InvertedPendulum-v4", 20)


@pytest.mark.parametrize("env", [make, Goal])
def test_a_loaded_agent_acts_as_the_saved_one(env, tmp_path):
    agent = CVaRSPSA(env, seed=0, policy="gaussian").learn(2000)
    agent.save(tmp_path / "a")
    loaded, (observation, _) = CVaRSPSA.load(tmp_path / "a"), env().reset(seed=0)
    for mode in (True, False):
        assert loaded.predict(observation, deterministic=mode) == agent.predict(
            observation, deterministic=mode
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


@pytest.mark.parametrize("stop", [2, 45, 55])
def test_training_resumes_bit_for_bit(stop, tmp_path):
    whole = CVaRSPSA(Bet, seed=0).learn(64 * 60)
    CVaRSPSA(Bet, seed=0).learn(64 * 60, lambda row: row.iteration < stop).save(tmp_path / "a")
    resumed = CVaRSPSA.load(tmp_path / "a", Bet).learn(64 * (60 - stop))
    assert np.array_equal(resumed.parameters, whole.parameters)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = CVaRSPSA(Bet, seed=0)
    agent.save(tmp_path / "a")

    def full(descriptor):
        raise OSError(errno.ENOSPC, "disk full")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        agent.learn(100).save(tmp_path / "a")
    assert CVaRSPSA.load(tmp_path / "a").num_timesteps == 0
    assert len(list(tmp_path.iterdir())) == 1


def test_files_that_cannot_be_trusted_are_refused(tmp_path):
    path = tmp_path / "a.npz"
    CVaRSPSA(Bet, seed=0).save(path)
    good, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", good[: len(good) // 2], pickle.dumps({}), b"text"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            CVaRSPSA.load(path)
    newer = json.dumps(json.loads(arrays["header"].item()) | {"format": 99})
    for change, message in (
        ({"header": newer}, "format 99"),
        ({"parameters": np.zeros(7)}, "damaged"),
        ({"parameters": np.array([{}, {}])}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            CVaRSPSA.load(path)
    with pytest.raises(InputError, match="no agent at"):
        CVaRSPSA.load(tmp_path)


def test_further_training_needs_a_matching_environment(tmp_path):
    CVaRSPSA(Bet, seed=0).save(tmp_path / "a")
    with pytest.raises(InputError, match="no environment"):
        CVaRSPSA.load(tmp_path / "a").learn(10)
    with pytest.raises(InputError, match="observation_space"):
        CVaRSPSA.load(tmp_path / "a", make)
    with pytest.raises(InputError, match="same wrappers"):
        CVaRSPSA.load(tmp_path / "a", Bet(declared=False))


def test_format_2_opens_with_its_raised_noise_and_trains_on():
    """It noted a tail at the true noise, which its batches stood in for."""
    agent = CVaRSPSA.load(FIXTURES / "agent-2.npz", Ledge(52, 3))
    ladder = json.loads(np.load(FIXTURES / "agent-2.npz")["header"].item())["progress"]["ladder"]
    assert (agent.sampling, agent.num_timesteps) == ("importance", 40768)
    assert (agent.trained_rho, agent.noise_scale) == (0.06, ladder["scale"])
    assert agent.learn(1).parameters == pytest.approx([-0.252757, -0.129013], abs=0.03)


def test_format_3_opens_whole_and_trains_on(tmp_path):
    """It is under a limit, half way through its plan."""
    agent = CVaRSPSA.load(FIXTURES / "agent-3.npz", Ledge)
    agent.save(tmp_path / "again.npz")
    assert changed(read(FIXTURES / "agent-3.npz"), read(tmp_path / "again.npz")) == []
    speed = agent.learn(20_000).predict(Ledge.SEEN)[0][0]
    assert 1e-4 < stats.norm.cdf((speed - 0.6) / Ledge.SPREAD) < 1e-3
