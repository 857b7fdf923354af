import json
import re
import signal
import subprocess
import sys

import pytest

from rsrl.cli import main

QUICK = ["--set", "steps=3000", "--set", "max_episode_steps=15", "--set", "eval_episodes=100"]
KEYS = {"run", "rho", "mean", "value_at_risk", "cvar", "cvar_interval", "failure_rate"}
KEYS |= {"steps", "seconds", "warnings"}
OWN_ENV = """
import gymnasium as gym
from gymnasium.envs.classic_control import PendulumEnv
gym.register("Mine-v0", PendulumEnv)
"""


@pytest.fixture
def rsrl(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rsrl", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_tasks_are_listed(rsrl):
    names = {task["name"] for task in json.loads(rsrl("tasks", "--json")[1])["tasks"]}
    assert names >= {"pendulum", "double-pendulum", "swimmer", "hopper"}
    assert all(name in rsrl("tasks")[1] for name in names)


@pytest.mark.parametrize(
    ("task", "rho"), [("double-pendulum", 1), ("swimmer", 0.2), ("hopper", 0.1)]
)
def test_train_then_evaluate_gives_the_same_figures(rsrl, tmp_path, task, rho):
    status, out, err = rsrl("train", task, "--rho", str(rho), "--out", "r", "--json", *QUICK)
    trained = json.loads(out)
    assert (status, trained["rho"], trained["run"]) == (0, rho, "r")
    assert trained.keys() >= KEYS
    assert "steps: return" in err
    files = {path.name for path in (tmp_path / "r").iterdir()}
    assert files == {"task.toml", "run.json", "progress.csv", "agent.npz", "report.html"}
    assert json.loads(rsrl("evaluate", "r", "--json")[1]) == trained
    options = "--rho", "0.5", "--episodes", "30", "--seed", "5"
    other = json.loads(rsrl("evaluate", "r", "--json", *options)[1])
    assert (other["rho"], other["episodes"]) == (0.5, 30)


def test_the_report_stands_alone_and_text_stays_text(rsrl, tmp_path):
    name = "<script>[/b]:x:"
    status, out, _ = rsrl("train", "pendulum", "--out", "r", "--set", f"name={name}", *QUICK)
    page = (tmp_path / "r" / "report.html").read_text()
    assert status == 0
    assert name in out
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert [link[:10] for link in re.findall('(?:src|href)="(.*?)"', page)] == ["data:image"] * 2


def test_a_user_s_module_trains_and_is_imported_again_only_on_request(rsrl, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_ENV)
    assert rsrl("train", "mine:Mine-v0", "--out", "r", "--workers", "2", *QUICK)[0] == 0
    assert rsrl("evaluate", "r")[0] == 2
    assert rsrl("evaluate", "r", "--allow-import", "--workers", "1")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train hoper", "did you mean 'hopper'"),
        ("train Hoper-v5", "did you mean 'Hopper-v5'"),
        ("train missing.toml", "missing.toml"),
        ("train Blackjack-v1", "is not supported"),
        ("train hopper --rho 5", "got 5.0"),
        ("train hopper --set optimiser=sgd", "did you mean 'optimizer'"),
        ("train hopper --set lr", "KEY=VALUE"),
        ("train hopper --set action_sigma=-1", "got -1"),
        ("train hopper --rho 0.1 --set rho=0.2", "given twice"),
        ("train hopper --workers 0", "workers"),
        ("train hopper --resume", "no run in"),
        ("evaluate nowhere", "no run in nowhere"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(rsrl, tmp_path, arguments, message):
    status, out, err = rsrl(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not any(tmp_path.iterdir())


def test_ctrl_c_exits_with_130(tmp_path):
    command = [sys.executable, "-m", "rsrl", "train", "pendulum", "--set", "steps=200000"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        message = process.stderr.read()
    assert process.returncode == 130
    assert "--resume" in message
    assert "Traceback" not in message
