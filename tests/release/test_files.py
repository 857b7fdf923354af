"""What release 0.1.0 wrote still opens whole, and goes on as it would have."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from release import cases
from release.checks import assert_close, assert_went_on, changed
from release.surface import FIXTURES, command, read

import rsrl
from rsrl.studies.run import Run

FOLDER = FIXTURES / "release-0.1"
EXPECTED = read(FOLDER / "expected.json")


@pytest.mark.parametrize("name", cases.AGENTS)
def test_an_agent_acts_the_same(name):
    agent, then = rsrl.CVaRSPSA.load(FOLDER / f"{name}-half.npz"), EXPECTED["agents"][name]
    seen = np.array(then["observations"])
    assert_close(agent.predict(seen)[0], then["actions"])
    assert_close(agent.predict(seen, deterministic=False)[0], then["drawn_actions"])
    assert agent.named_parameters == pytest.approx(then["named_parameters"])


@pytest.mark.parametrize("name", ["pendulum-half.npz", "glucose-half.npz", "run-half/agent.npz"])
def test_every_stored_field_of_an_agent_survives_load_and_save(name, tmp_path):
    rsrl.CVaRSPSA.load(FOLDER / name).save(tmp_path / "again.npz")
    assert changed(read(FOLDER / name), read(tmp_path / "again.npz")) == []


@pytest.mark.parametrize("name", cases.AGENTS)
def test_a_half_trained_agent_trains_on(name):
    agent = rsrl.CVaRSPSA.load(FOLDER / f"{name}-half.npz", cases.AGENTS[name], workers=1)
    then, before = EXPECTED["agents"][name], agent.parameters
    assert cases.train_on(agent).num_timesteps == then["later_steps"]
    assert_went_on(agent, before, then["later_parameters"])


def test_a_half_done_run_keeps_its_history_and_goes_on_to_its_end(tmp_path):
    folder, then = shutil.copytree(FOLDER / "run-half", tmp_path / "run"), EXPECTED["run"]
    run = Run.open(folder, workers=1)
    half = run.summary(run.evaluate())
    assert half["steps"] == int(then["history"]["steps"][3])
    assert half["seconds"] == pytest.approx(read(folder / "run.json")["seconds"], abs=1e-3)

    options = "--out", str(folder), "--resume", "--workers", "1", "--json"
    printed = json.loads(command("train", str(folder / "task.toml"), *options))
    assert printed["mean"] == pytest.approx(then["mean"], rel=0.1)
    assert_went_on(rsrl.CVaRSPSA.load(folder), run.agent.parameters, then["parameters"])
    history = read(folder / "progress.csv")
    for column, values in then["history"].items():
        assert_close(history[column][:4], values[:4])
    assert_close(history["steps"], then["history"]["steps"])


def test_a_sweep_reruns_nothing(tmp_path):
    folder = Path(shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep"))

    def written():
        return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/*")}

    before, changes = written(), {"steps": 100, "max_episode_steps": 5, "eval_episodes": 20}
    done = rsrl.sweep("Pendulum-v1", {"lr": [0.01, 0.1]}, 1, out=folder, changes=changes, workers=1)
    assert [row["lr"] for row in done.rows] == [0.01, 0.1]
    assert (len(before), written()) == (10, before)
    for name in ("results.csv", "sweep.json", "origin.toml"):
        assert changed(read(FIXTURES / "sweep-1" / name), read(folder / name)) == []


@pytest.mark.parametrize("name", ["warming-up", "running"])
def test_a_tracker_goes_on_as_it_would_have(name):
    text, then = (FOLDER / f"tracker-{name}.json").read_text(), EXPECTED["trackers"][name]
    tracker = rsrl.TailTracker.from_json(text)
    assert changed(json.loads(text), json.loads(tracker.to_json())) == []
    now = tracker.estimate()
    tracker.update(then["more"])
    for estimate, recorded in ((now, then["now"]), (tracker.estimate(), then["later"])):
        for key in ("value_at_risk", "cvar", "cvar_interval", "rho", "calls", "ess"):
            assert_close(getattr(estimate, key), recorded[key])


@pytest.mark.parametrize("name", cases.AUDITS)
@pytest.mark.parametrize("rank", range(3))
def test_a_record_replays_to_its_return(name, rank):
    (env, policy), then = cases.AUDITS[name], EXPECTED["episodes"][name][rank]
    episode = rsrl.Episode(**then["record"])
    assert changed(then["record"], json.loads(json.dumps(asdict(episode)))) == []
    again = rsrl.replay(policy, env, episode)
    assert (again.steps, again.failed) == (then["steps"], episode.failed)
    assert_close(again.episode_return, episode.episode_return)
    assert_close(again.observations[-1], then["last_observation"])
