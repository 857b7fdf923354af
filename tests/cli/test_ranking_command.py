"""`rsrl audit` with several policies, and `rsrl export`."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime as runtime
import pytest

import rsrl as library

CONTROLLERS = """
def good(seen): return int(seen @ [0.01, 0.05, 1, 0.5] > 0)
def bad(seen): return int(seen[2] > 0)
"""
TASK = ("--env", "CartPole-v1", "--set=max_episode_steps=60", "--episodes=200", "--workers=1")


@pytest.fixture(autouse=True)
def _controllers(rsrl):
    Path("controllers.py").write_text(CONTROLLERS)


def test_the_best_comes_first_and_the_page_says_so(rsrl):
    status, out, _ = rsrl(
        "audit", "controllers:bad", "controllers:good", *TASK, "--json", "--out", "r"
    )
    found = json.loads(out)
    assert (status, found["best"]) == (0, "controllers:good")
    assert [x["policy"] for x in found["ranking"]] == ["controllers:good", "controllers:bad"]
    assert found["ranking"][1]["failure_interval"][0] > 0.5
    assert "controllers:good is the best of the 2" in Path("r/report.html").read_text()


def test_a_folder_of_checkpoints_is_ranked_under_their_names(rsrl):
    agent = library.CVaRSPSA("CartPole-v1", seed=0)
    for steps in (900, 1000):
        agent.save(f"saved/<b>_{steps}.npz")
    status, out, _ = rsrl("audit", "saved", *TASK, "--out", "r")
    assert status == 0
    assert "cannot be told apart" in out
    assert out.index("<b>_900.npz") < out.index("<b>_1000.npz")
    assert "<b>_" not in Path("r/report.html").read_text()


@pytest.mark.parametrize(
    "flags", ["--max-failure-rate 0.1", "--against controllers:bad", "controllers:bad"]
)
def test_what_cannot_apply_to_a_ranking_is_refused(rsrl, flags):
    status, _, error = rsrl("audit", "controllers:bad", "controllers:good", *TASK, *flags.split())
    assert status == 2
    assert "cannot apply to a ranking" in error or "twice" in error


def test_a_run_is_exported_and_its_inputs_are_told(rsrl):
    task = library.load_task("CartPole-v1", {"base": "controllers:good", "steps": 0})
    library.Run.start(task, Path("r"))
    assert rsrl("export", "r", "--out", "p.onnx")[0] == 2  # it names a module
    assert "not a run" in rsrl("export", "controllers.py", "--out", "p.onnx")[2]
    status, out, _ = rsrl("export", "r", "--out", "p.onnx", "--allow-import")
    assert (status, "pass in its action" in out) == (0, True)
    seen = gym.make("CartPole-v1").reset(seed=0)[0][None]
    given = {"observation": seen, "base_action": np.ones(1, np.int64)}
    assert runtime.InferenceSession("p.onnx").run(["action"], given)[0].tolist() == [1]
