import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsrl import CVaRSPSA, InputError
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

FIXTURES = Path(__file__).parents[1] / "fixtures"
TASK = load_task("pendulum", {"steps": 12_000, "max_episode_steps": 20})


def test_an_interrupted_run_resumes_to_the_same_agent_and_history(tmp_path, monkeypatch):
    monkeypatch.setattr("rsrl.studies.run.SAVE_EVERY", 0)
    whole = Run.start(TASK, tmp_path / "whole")
    whole.train()

    def interrupt(row):
        if row.steps > 7000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Run.start(TASK, tmp_path / "cut").train(interrupt)
    cut = Run.open(tmp_path / "cut")
    assert "not finished" in cut.summary(cut.evaluate(episodes=10))["warnings"][-1]
    resumed = Run.resume(TASK, tmp_path / "cut")
    resumed.train()
    assert np.array_equal(CVaRSPSA.load(tmp_path / "cut").parameters, whole.agent.parameters)
    assert Run.open(tmp_path / "cut").history == whole.history


def test_nothing_is_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = Run.start(TASK).folder, Run.start(TASK).folder
    assert first != second
    before = {path: path.read_bytes() for path in first.iterdir()}
    for folder, message in ((first, "holds a run"), (first.parent, "not empty")):
        with pytest.raises(InputError, match=message):
            Run.start(TASK, folder)
    with pytest.raises(InputError, match="cannot use"):
        Run.start(TASK, first / "run.json")
    with pytest.raises(InputError, match="max_episode_steps=20, not 200"):
        Run.resume(load_task("pendulum"), first)
    assert before == {path: path.read_bytes() for path in first.iterdir()}


def test_format_1_opens_whole_and_trains_on(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "run-1", tmp_path / "run"))
    run, recorded = Run.open(folder), json.loads((folder / "run.json").read_text())["result"]
    assert run.agent.num_timesteps == run.history[-1].steps == recorded["steps"]
    assert run.evaluate().mean == pytest.approx(recorded["mean"], rel=1e-3)
    agent = CVaRSPSA.load(folder, run.task.make_env).learn(1)
    assert agent.num_timesteps > recorded["steps"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format": 99}', "format 99"),
        ("run.json", "[", "damaged"),
        ("run.json", '{"format": 1, "seconds": NaN}', "damaged"),
        ("progress.csv", "a;b", "was changed"),
        ("progress.csv", "iteration,steps,rho,mean,cvar,failure_rate,movement", "was changed"),
        ("task.toml", 'env = "this:Zen-v0"', "--allow-import"),
    ],
)
def test_a_changed_run_is_refused(name, content, message, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "run-1", tmp_path / "run"))
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        Run.open(folder)


@pytest.mark.parametrize("patient", ["adolescent-001", "adult-001", "adult-002"])
def test_an_example_agent_still_does_what_its_record_says(patient):
    folder = FIXTURES.parents[1] / "examples" / "agents" / f"glucose-{patient}"
    recorded = json.loads((folder / "run.json").read_text())["result"]
    result = Run.open(folder, workers=1).evaluate(rho=0.5, episodes=900)
    assert result.mean == pytest.approx(recorded["mean"], abs=np.ptp(result.mean_interval))
