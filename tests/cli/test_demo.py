"""`rsrl demo` tells its whole story briefly, and has no reason to warn."""

import re
from pathlib import Path

import browser
import gymnasium as gym
import pytest

import rsrl as library

pytestmark = pytest.mark.skipif("Hopper-v5" not in gym.registry, reason="needs Gymnasium 1.0")


def test_the_demo_hardens_its_policy_and_exports_it(rsrl, tmp_path):
    status, out, error = rsrl("demo")
    assert status == 0
    assert len((out + error).splitlines()) < 40
    assert "warning" not in (out + error).lower()
    assert "need action_gain and action_delay together" in " ".join(out.split())
    assert int(re.search(r"fails\s+(\d+)\s+times", out)[1]) >= 20
    task = library.load_task("runs/demo/task.toml")
    assert library.evaluate("runs/demo/hardened.onnx", task.make_env, 1, 200, 7).failure_rate == 0
    for view in browser.views(tmp_path, Path("runs/demo/report.html").read_text()):
        assert (view["spill"], view["opening"][:20]) == (0, "The policy failed in")
        assert len(view["pictures"]) >= 3
        assert all(view["pictures"])


def test_a_folder_that_is_in_use_is_left_alone(rsrl):
    Path("mine").mkdir()
    Path("mine/task.toml").write_text("mine")
    assert rsrl("demo", "--out", "mine")[0] == 2
    assert Path("mine/task.toml").read_text() == "mine"
