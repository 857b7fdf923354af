"""`rsrl train --base` never hands back a policy that is shown to be worse than its base."""

import json
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

import rsrl as library
from rsrl.cli.progress import train_and_report

# It fails if the load is over the action, and each unit of action has a price. Where that is
# positive, the mean is best served by a policy that always fails.
SPAN = """
import gymnasium as gym, numpy as np

class Span(gym.Env):
    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-5, 5, (1,))

    def __init__(self, price):
        self.price = price

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        failed = bool(self.np_random.normal() > action[0])
        return np.zeros(1, np.float32), -self.price * action[0], True, False, {"failure": failed}

def base(seen): return np.array([1.0])

gym.register("Span-v0", Span)
"""
TRAIN = "train span:Span-v0 --base span:base --out r --workers 1 --rho 1 --set iterations=10"
TRAIN += " --set eval_episodes=400 --set"


@pytest.fixture(autouse=True)
def _span(rsrl):
    Path("span.py").write_text(SPAN)


def action_of(path):
    agent = library.CVaRSPSA.load(path, base_policy=lambda seen: np.array([1.0]))
    return agent.predict(np.zeros(1))[0][0]


def test_a_better_policy_is_kept_and_said_to_be_better(rsrl):
    status, out, _ = rsrl(*TRAIN.split(), "env_args.price=-1", "--json")
    figures = json.loads(out)
    rate = figures["against"]["failure_rate"]
    assert (status, figures["improved"], figures["noise_scale"]) == (0, True, 1)
    assert rate["first"] == pytest.approx(norm.sf(1), abs=3 * 0.019)
    assert rate["interval"][1] < 0
    assert not Path("r/rejected.npz").exists()
    assert "the hardened policy is better than its base" in Path("r/report.html").read_text("utf-8")


def test_a_worse_one_gives_way_to_the_base_or_to_a_better_checkpoint(rsrl):
    status, out, _ = rsrl(*TRAIN.split(), "env_args.price=1")
    assert (status, "So the run keeps the base itself" in " ".join(out.split())) == (0, True)
    assert (action_of("r"), action_of("r/rejected.npz") < 0.5) == (1, True)
    saved = json.loads(Path("r/run.json").read_text("utf-8"))["result"]
    assert (saved["improved"], saved["against"]["failure_rate"]["difference"]) == (False, 0)
    assert saved["failure_interval"][0] < norm.sf(1) < saved["failure_interval"][1]

    # Had training passed through a good policy on its way, the same decision would find it.
    assert rsrl(*TRAIN.replace("--out r", "--out g").split(), "env_args.price=-1")[0] == 0
    Path("g/earlier/3.npz").replace("r/earlier/3.npz")
    figures = json.loads(rsrl(*TRAIN.split(), "env_args.price=1", "--resume", "--json")[1])
    assert (figures["improved"], action_of("r")) == (True, action_of("r/earlier/3.npz"))
    assert "training ended no better than its base" in " ".join(figures["warnings"])


def test_a_budget_of_time_runs_the_whole_schedule_and_is_forecast(tmp_path, monkeypatch, capsys):
    ticks = count()
    monkeypatch.setattr("rsrl.studies.run.time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    changes = {"seconds": 40, "max_episode_steps": 5, "eval_episodes": 20, "rho": 0.2}
    run = library.Run.start(library.load_task("Pendulum-v1", changes), tmp_path / "run", 1)
    train_and_report(run)
    assert (run.seconds, run.iterations) == (40, 40)
    assert [row.rho for row in run.history][::13] == pytest.approx([1, 0.89, 0.2, 0.2], abs=0.15)
    assert "training takes about 36 more seconds" in capsys.readouterr().err
    assert library.Run.open(tmp_path / "run").finished
    with pytest.raises(library.InputError, match="steps and seconds are both budgets"):
        library.load_task("Pendulum-v1", {"seconds": 1, "steps": 5})


def test_a_policy_that_shows_no_gain_gives_way_to_the_base(rsrl):
    Path("span.py").write_text(SPAN.replace("normal() > action[0]", "normal() > 9"))
    sys.modules.pop("span", None)
    status, out, _ = rsrl(*TRAIN.split(), "env_args.price=0")
    sys.modules.pop("span")
    assert (status, "shows no gain over its base" in " ".join(out.split())) == (0, True)
    assert Path("r/rejected.npz").exists()
