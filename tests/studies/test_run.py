import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rsrl import CVaRSPSA, InputError
from rsrl.sampling.runner import Runner
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXAMPLES = sorted(FIXTURES.parents[1].glob("examples/agents/*/"))
TASK = load_task("pendulum", {"steps": 12_000, "max_episode_steps": 20})


def test_an_unfinished_run_says_so(tmp_path):
    run = Run.start(TASK, tmp_path)
    assert "not finished" in run.summary(run.evaluate(episodes=10))["warnings"][-1]


@pytest.mark.parametrize(("least", "told"), [(0.0, False), (1.0, False), (2.0, True)])
def test_a_run_says_when_its_test_belies_the_tail_that_was_asked_for(least, told):
    run = Run.open(FIXTURES.parents[1] / "examples/agents/hopper", workers=1)
    interval = least * run.task.settings.rho, 1.0
    result = replace(run.evaluate(episodes=2), failure_interval=interval)
    assert any("failures still fill the tail" in x for x in run.summary(result)["warnings"]) == told


@pytest.mark.parametrize(("weighted", "sampling"), [(True, "importance"), (False, "plain")])
def test_the_task_chooses_how_it_is_tested(weighted, sampling, tmp_path):
    changes = {"max_episode_steps": 2, "eval_importance_sampling": weighted}
    run = Run.start(load_task("Pendulum-v1", changes), tmp_path)
    assert run.evaluate(rho=0.001, episodes=1000).sampling == sampling


def test_resume_finds_the_latest_folder_of_its_task(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other = load_task("pendulum")
    folders = [Run.start(task).folder for task in (TASK, TASK, other)]
    assert [Run.resume(task).folder for task in (TASK, other)] == folders[1:]
    with pytest.raises(InputError, match="lr="):
        Run.resume(load_task("pendulum", {"lr": 7}))


def test_tuples_are_the_lists_that_they_were_saved_as(tmp_path):
    task = load_task("pendulum", {"action_sigma": (0.1,)})
    assert Run.resume(task, Run.start(task, tmp_path).folder).task.action_sigma == [0.1]


def test_a_trained_agent_without_its_record_is_not_started_again(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "run-1", tmp_path / "run"))
    (folder / "run.json").unlink()
    with pytest.raises(InputError, match=r"run\.json is missing"):
        Run.resume(load_task(folder / "task.toml"), folder)
    assert (folder / "agent.npz").read_bytes() == (FIXTURES / "run-1/agent.npz").read_bytes()


@pytest.mark.parametrize("name", ["agent.npz", "progress.csv", "run.json", "task.toml"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file_is_refused_and_left_as_it_is(name, share, tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "run-1", tmp_path / "run"))
    task, content = load_task(folder / "task.toml"), (folder / name).read_bytes()
    (folder / name).write_bytes(cut := content[: int(share * len(content))])
    with pytest.raises(InputError, match=str(folder)):
        Run.resume(task, folder)
    assert (folder / name).read_bytes() == cut


def test_another_run_s_agent_is_refused(tmp_path):
    Run.start(TASK, tmp_path)
    shutil.copy(FIXTURES / "run-1/agent.npz", tmp_path)
    with pytest.raises(InputError, match="has other settings"):
        Run.resume(TASK, tmp_path)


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
        ("run.json", '{"kind": "rsrl run", "format": 99}', "format 99"),
        ("run.json", "[", "damaged"),
        ("run.json", '{"kind": "rsrl run", "format": 1, "seconds": NaN}', "damaged"),
        ("run.json", '{"kind": "other", "format": 1, "seconds": 1}', "not an rsrl run"),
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


def test_the_example_agents_are_found():
    assert {"hopper", "glucose-adult-001"} <= {folder.name for folder in EXAMPLES}


@pytest.mark.parametrize("folder", EXAMPLES, ids=lambda folder: folder.name)
def test_an_example_agent_still_does_what_its_record_says(folder):
    recorded = json.loads((folder / "run.json").read_text())["result"]
    run = Run.open(folder, workers=1)
    count, rho = 900 if "glucose" in folder.name else 200, recorded["rho"]
    sample, edge = run.evaluate(rho=0.5, episodes=count).sample, recorded["value_at_risk"]

    # Bad episodes are counted, as one of them would widen a mean's interval beyond any use.
    body = sample.returns[sample.returns >= edge]
    assert count - len(body) <= stats.binom.isf(1e-3, count, rho)
    assert sample.failed.sum() <= stats.binom.isf(1e-3, count, recorded["failure_interval"][1])

    expected = (recorded["mean"] - rho * recorded["cvar"]) / (1 - rho)
    error = stats.sem(np.append(body, edge))  # the edge, lest all returns be equal
    weighted = recorded["sampling"] != "plain"  # then its mean and CVaR met different falls
    slack = weighted * rho * np.ptp(recorded["cvar_interval"]) / 2
    assert abs(body.mean() - expected) < 4 * error + slack < 0.05 * abs(expected)


def test_ctrl_c_in_the_closing_test_gives_no_result_to_save(tmp_path, monkeypatch):
    run, count = Run.start(TASK, tmp_path), Runner.count

    def interrupted(runner, done):
        if runner.calls:
            raise KeyboardInterrupt
        count(runner, done)

    monkeypatch.setattr(Runner, "count", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run.evaluate(0.5, 900)
    assert 0 < run.evaluate(0.5, 900, progress=True).calls < 900
