"""`rsrl stress`, and the causes on an audit's page."""

import base64
import csv
import html
import io
import json
import re
import shlex
from pathlib import Path

import pytest
from browser import views
from PIL import Image
from scipy.stats import norm

LEDGE = '''
import gymnasium as gym, numpy as np


class Ledge(gym.Env):
    """It falls if its one action is over 1, or if its load is."""

    observation_space = gym.spaces.Dict({"<b>$gap$": gym.spaces.Box(-9, 9, (1,), np.float64)})
    action_space = gym.spaces.Box(-4, 4, (1,), np.float64)
    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}

    def __init__(self, spread=0.0, heat=0, render_mode=None):
        self.spread, self.heat = spread, heat

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.load = self.spread * self.np_random.normal()
        self.t, self.shade = 0, self.np_random.random()
        return {"<b>$gap$": np.array([1 - self.load])}, {}

    def step(self, action):
        if self.heat > 5:
            raise OverflowError("too hot")
        self.t += 1
        fell = bool(self.t == 3 and max(action[0], self.load) > 1)
        info = {"failure": fell, "note": "=SUM(A1)", "motor": {"volts": 2.0 * self.t}}
        return {"<b>$gap$": np.array([1 - self.load])}, 1.0, False, self.t == 4, info

    def render(self):
        return np.full((40, 90, 3), 60 * self.t, np.uint8)


gym.register("Ledge-v0", Ledge)


def still(observation):
    return np.zeros(1)
'''
START = "ledge:still", "--env", "ledge:Ledge-v0"


@pytest.fixture
def ledge(rsrl):
    Path("ledge.py").write_text(LEDGE, "utf-8")
    return rsrl


def test_every_disturbance_that_applies_is_tried_and_the_weakest_comes_first(ledge, tmp_path):
    status, out, _ = ledge("stress", *START, "--max-failure-rate", 0.1, "--out", "s", "--json")
    found = json.loads(out)
    first, *others = found["limits"]
    assert (status, first["key"], first["settled"]) == (0, "action_sigma", True)
    assert first["tolerates"] < 1 / norm.isf(0.1) < first["breaks_at"]
    # Its action and its observation are constant, so a gain, a delay or a stuck reading is idle.
    assert {x["key"] for x in others} == {"observation_sigma", "observation_bias"}
    assert all((x["tolerates"], x["breaks_at"]) == (x["range"][1], None) for x in others)
    assert json.loads(Path("s/stress.json").read_text("utf-8"))["limits"] == found["limits"]
    for view in views(tmp_path, Path("s/report.html").read_text("utf-8")):
        assert (view["scripts"], view["spill"], view["cut"], view["pictures"]) == (0, 0, 0, [True])
        assert f"action_sigma: it tolerates {first['tolerates']:g}, and breaks" in view["opening"]


def test_a_level_that_raises_is_named_and_the_rest_is_kept(ledge):
    vary = "--vary", "env_args.heat=0:8", "--max-failure-rate", 0.2, "--workers", 1
    status, out, _ = ledge("stress", *START, *vary, "--out", "s")
    (limit,) = json.loads(Path("s/stress.json").read_text("utf-8"))["limits"]
    assert (status, limit["breaks_at"], limit["settled"]) == (1, None, False)
    assert 4 <= limit["tolerates"] <= 5
    assert "at env_args.heat=8, the simulator stopped with OverflowError" in " ".join(out.split())


def test_with_too_little_time_it_says_what_it_could_not_settle(ledge):
    status, out, _ = ledge("stress", *START, "--vary", "action_sigma", "--seconds", 0.01)
    assert status == 0
    assert "could not settle the limit of action_sigma" in " ".join(out.split())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary action_sigma=1:0", "put the lower first"),
        ("--vary action_sigma=0:nan", "takes KEY or KEY=LOW:HIGH"),
        ("--vary action_sigma=-1:1", "finite and at least 0"),
        ("--vary action_sigmas", "action_sigma"),
        ("--vary env_args.spread", "has no usual range"),
        ("--vary push_sigma=0:1", "needs a MuJoCo environment"),
        ("--vary lr=0:1", "no part of the environment"),
        ("--vary action_gain --vary action_gain", "twice"),
        ("--vary action_gain --set action_gain=1", "both --set and --vary"),
        ("--max-failure-rate 1", "to under 1"),
        ("--set failure=never", "nothing counts as a failure"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_folder(ledge, words, message):
    status, out, err = ledge("stress", *START, *words.split(), "--out", "s")
    assert (status, out, message in err, Path("s").exists()) == (2, "", True, False)


def test_an_audit_s_page_shows_each_cause_and_its_replay_has_names(ledge, tmp_path):
    budget = "--episodes", 400, "--workers", 1, "--set", "env_args.spread=0.8"
    status, out, _ = ledge("audit", *START, *budget, "--out", "a", "--json")
    (cause,) = json.loads(out)["causes"]
    assert (status, cause["sources"], cause["share"]) == (0, ["load (ledge.py:17)"], 1)

    page = Path("a/report.html").read_text("utf-8")
    for view in views(tmp_path, page):
        assert (view["scripts"], view["spill"], view["cut"]) == (0, 0, 0)
        assert set(view["pictures"]) == {True}
        order = [view["text"].index(x) for x in (view["opening"], cause["sentence"], "How the epi")]
        assert order == sorted(order)
        assert "<b>$gap$ falls below its normal band" in view["text"]
    (gif,) = re.findall(r"data:image/gif;base64,([^\"]+)", page)
    assert Image.open(io.BytesIO(base64.b64decode(gif))).n_frames == 4  # up to the failing step

    command = html.unescape(re.search(r"<code>rsrl (replay a --cause.*?)<", page)[1])
    assert ledge(*shlex.split(command), "--out", "steps.csv")[0] == 0
    rows = list(csv.DictReader(Path("steps.csv").read_text("utf-8").splitlines()))
    assert [row["failed"] for row in rows] == list("00010")
    assert rows[3]["observation: <b>$gap$"] == rows[3]["observation_0"]
    assert (rows[3]["info: motor.volts"], rows[3]["info: note"]) == ("6.0", "'=SUM(A1)")
    status, _, err = ledge("replay", "a", "--cause", 2, "--allow-import")
    assert (status, "--cause must be from 1 to 1" in err) == (2, True)
