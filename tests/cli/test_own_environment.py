"""A user's environment, in their own file, and their mistakes in it."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import pytest

from rsrl.cli import main
from rsrl.studies.run import Run

MODULE = """
import os, gymnasium as gym, numpy as np
{top}
class Mine(gym.Env):
    observation_space = gym.spaces.Box(-9, 9, (2,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self):
        self.steps = 0
        {init}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2).astype(np.float32)
        {reset}
        return self.x.copy(), {{}}

    def step(self, action):
        self.steps += 1
        x = self.x.copy()
        {step}
        return x, -float(action[0] - x[0]) ** 2, False, False, {{}}
{bottom}
gym.register("Own-v0", "own:Mine", max_episode_steps=3)
"""
TRAIN = ["train", "own:Own-v0", "--out", "r", "--set", "eval_episodes=20", "--json"]


def write(folder, **code):
    blank = dict.fromkeys(("top", "init", "reset", "step", "bottom"), "")
    (folder / "own.py").write_text(MODULE.format(**blank | code))


@pytest.fixture
def train(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(workers=1, **code):
        write(tmp_path, **code)
        options = ["--set", "steps=400", "--workers", str(workers)]
        monkeypatch.setattr(sys, "argv", ["rsrl", *TRAIN, *options])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capfd.readouterr()

    yield run
    sys.modules.pop("own", None)
    gym.registry.pop("Own-v0", None)


def test_what_it_prints_stays_out_of_the_json(train):
    status, out, err = train(top="print('hello')", init="os.write(1, b'from C')")
    assert (status, json.loads(out)["steps"]) == (0, 576)
    assert "hello" in err
    assert "from C" in err


@pytest.mark.parametrize(
    ("where", "code", "message", "workers"),
    [
        ("top", "import no_such_thing", "No module named 'no_such_thing'", 1),
        ("top", "def broken(:", "SyntaxError", 1),
        ("init", "len(3)", "TypeError", 1),
        ("reset", "raise EOFError('the simulator hung up')", "EOFError", 1),
        ("step", "open('missing.csv')", "FileNotFoundError", 1),
        ("step", "np.ones(2) @ np.ones(3)", "ValueError: matmul", 2),
    ],
)
def test_a_mistake_shows_their_traceback_and_none_of_ours(train, where, code, message, workers):
    status, out, err = train(workers, **{where: code})
    assert (status, out) == (1, "")
    assert [Path(file).name for file in re.findall('File "(.*?)"', err)] == ["own.py"]
    assert code in err
    assert message in err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("where", "code", "message"),
    [
        ("reset", "return self.x", "line 12: Mine.reset must return (observation, info), got nd"),
        ("bottom", "Mine.reset = lambda self: 0", "must take (self, *, seed=None, options=None)"),
        ("bottom", "del Mine.action_space", "must specify an action space"),
        ("step", "return x, 0.0, False, {}", "truncated, info), got 4 values"),
        ("step", "if self.steps > 5: return x, None, False, False, {}", "as reward, got None"),
        ("step", "return x, 0.0, x > 0, False, {}", "one value as terminated"),
        ("step", "return x, 0.0, False, False, None", "a dict as info"),
        ("step", "x = x[:1]", "observation has shape (1,), not (2,)"),
    ],
)
def test_a_breach_of_the_interface_gets_one_line(train, where, code, message):
    status, out, err = train(**{where: code})
    assert (status, out, err.strip().count("\n")) == (2, "", 0)
    assert message in err


def test_a_fault_of_ours_is_not_blamed_on_them(train, monkeypatch):
    monkeypatch.setattr("rsrl.studies.run.failure_rule", None)
    with pytest.raises(TypeError, match="not callable"):
        train()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_whole_group_saves_and_exits_with_130(stop, tmp_path):
    write(tmp_path)
    command = [sys.executable, "-m", "rsrl", *TRAIN, "--set", "steps=1e9", "--workers", "2"]
    history = tmp_path / "r" / "progress.csv"
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (history.exists() and history.stat().st_size > 2000):
            time.sleep(0.02)
        seen = history.read_text().count("\n") - 1
        os.killpg(process.pid, stop)
        message = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert "--out r --resume" in message
    assert "Traceback" not in message
    assert Run.open(tmp_path / "r", allow_import=True).iterations >= seen
