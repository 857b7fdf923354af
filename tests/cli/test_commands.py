import json
import re
import shutil
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-1"
QUICK = ["--set", "steps=3000", "--set", "max_episode_steps=15", "--set", "eval_episodes=100"]
KEYS = {"run", "rho", "mean", "value_at_risk", "cvar", "cvar_interval", "failure_rate"}
KEYS |= {"steps", "seconds", "warnings"}
OWN_ENV = """
import gymnasium as gym
from gymnasium.envs.classic_control import PendulumEnv
gym.register("Mine-v0", PendulumEnv)
"""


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
    files = {path.name for path in (tmp_path / "r").iterdir()} - {".lock"}
    assert files == {"task.toml", "run.json", "progress.csv", "agent.npz", "report.html"}
    assert json.loads(rsrl("evaluate", "r", "--json", "--seed", "1")[1]) == trained
    _, fresh, err = rsrl("evaluate", "r", "--json")
    assert json.loads(fresh)["mean"] != trained["mean"]
    assert rsrl("evaluate", "r", "--json", *err.split()[-2:])[1] == fresh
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
    assert {link[:10] for link in re.findall('(?:src|href)="(.*?)"', page)} == {"data:image"}


def test_a_user_s_module_trains_and_is_imported_again_only_on_request(rsrl, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_ENV)
    assert rsrl("train", "mine:Mine-v0", "--out", "r", "--workers", "1", *QUICK)[0] == 0
    status, _, err = rsrl("evaluate", "r")
    assert (status, "add --allow-import" in err) == (2, True)
    assert rsrl("evaluate", "r", "--allow-import", "--workers", "1")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train hoper", "did you mean 'hopper'"),
        ("train Hoper-v5", "did you mean 'Hopper-v5'"),
        ("train missing.toml", "missing.toml"),
        ("train CartPole-v1 --set policy=gaussian", "is not supported"),
        ("train hopper --rho 5", "got 5.0"),
        ("train hopper --set optimiser=sgd", "did you mean 'optimizer'"),
        ("train hopper --set lr", "KEY=VALUE"),
        ("train hopper --set action_sigma=-1", "got -1"),
        ("train hopper --rho 0.1 --set rho=0.2", "given twice"),
        ("train hopper --workers 0", "workers"),
        ("train hopper --set steps=9 --set iterations=9", "give only one"),
        ("evaluate nowhere", "no run in nowhere"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(rsrl, tmp_path, arguments, message):
    status, out, err = rsrl(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not any(tmp_path.iterdir())


def test_resume_starts_a_run_that_never_began(rsrl):
    command = "train", "pendulum", "--json", "--set", "steps=1", *QUICK[2:]
    _, out, err = rsrl(*command, "--resume")
    assert "Nothing to resume" in err
    _, again, err = rsrl(*command, "--resume")
    assert "Resuming at" in err
    assert again == out


def test_a_file_that_cannot_be_written_gets_one_line_and_the_way_on(rsrl, tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "r")
    (tmp_path / "r" / "report.html").mkdir()
    status, _, err = rsrl("train", "r/task.toml", "--out", "r", "--resume")
    assert status == 1
    assert "error: r/report.html: Is a directory\nThe run is saved at 13,094 steps" in err


def test_a_run_s_folder_is_not_put_on_the_import_path(rsrl, tmp_path):
    before = sys.path.copy()
    assert rsrl("evaluate", str(FIXTURE), "--episodes", "10")[0] == 0
    assert sys.path == before

    task = shutil.copytree(FIXTURE, tmp_path / "r") / "task.toml"
    task.write_text(task.read_text().replace('env = "', 'env = "stowaway:', 1))
    (tmp_path / "r" / "stowaway.py").touch()
    status, _, err = rsrl("evaluate", "r", "--allow-import", "--episodes", "10")
    assert (status, "not on the Python path" in err) == (2, True)


def test_the_version_and_completion(rsrl, monkeypatch):
    assert rsrl("--version")[:2] == (0, f"rsrl {version('rsrl')}\n")
    monkeypatch.setenv("_RSRL_COMPLETE", "complete_bash")
    for words, expected in (("rsrl tr", "train"), ("rsrl train hop", "hopper")):
        monkeypatch.setenv("COMP_WORDS", words)
        monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
        assert rsrl()[1].split() == [expected]


@pytest.mark.parametrize("command", ["evaluate run", "audit run --env=pendulum", "replay run"])
def test_too_many_episodes_are_refused_before_anything_is_opened(rsrl, command):
    status, _, errors = rsrl(*command.split(), "--episodes=1e12")
    assert (status, errors.count("\n")) == (2, 1)
    assert "over the limit of 1,000,000,000" in errors


@pytest.mark.parametrize(("limit", "met"), [(0.5, True), (1e-6, False)])
def test_a_run_s_closing_test_says_whether_its_limit_was_kept(rsrl, tmp_path, limit, met):
    """Three steps leave the pole no time to fall, but 100 episodes cannot show one in a million."""
    keys = f"max_failure_rate={limit}", "max_episode_steps=3", "steps=500", "eval_episodes=100"
    changes = [f"--set={key}" for key in (*keys, "eval_importance_sampling=false")]
    status, out, _ = rsrl("train", "CartPole-v1", "--out", "r", *changes)
    words = "Passed: the failure rate's" if met else "Not passed: the failure rate's"
    assert (status, words in out) == (0, True)
    assert words.split(":")[0] + ":" in (tmp_path / "r/report.html").read_text("utf-8")
    found = json.loads(rsrl("evaluate", "r", "--json")[1])
    assert (found["max_failure_rate"], found["passed"]) == (limit, met)
    assert (found["proved"], found["failure_bound"]) == (met, found["failure_interval"][1])
    assert any("max_failure_rate" in text for text in found["warnings"]) != met


def test_a_run_that_never_left_the_mean_does_not_claim_its_tail(rsrl, tmp_path):
    changes = "--set=steps=3000", "--set=eval_episodes=20", "--set=lr=1e-9"
    _, out, _ = rsrl("train", "pendulum", "--out", "r", *changes)
    words = "Trained on the mean (the aim was the worst 10%)"
    assert words in " ".join(out.split())
    assert words in (tmp_path / "r/report.html").read_text("utf-8")
    assert json.loads(rsrl("audit", "r", "--json", "--out", "a")[1])["trained_rho"] == 1
    assert "the mean (the aim was" in (tmp_path / "a/report.html").read_text("utf-8")
