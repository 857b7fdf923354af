"""What release 714b23e wrote still opens whole, and replays as it did."""

import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from release import cases_714b23e as cases
from release.cases import train_on
from release.checks import assert_close, assert_went_on, changed
from release.surface import FIXTURES, command, read, replayed_steps

import rsrl
from rsrl.studies.earlier import as_begun

FOLDER = FIXTURES / "release-714b23e"
EXPECTED = read(FOLDER / "expected.json")


@pytest.fixture
def copy_of(tmp_path, monkeypatch):
    """Copies a folder of the release's into an empty working folder."""
    monkeypatch.chdir(tmp_path)
    return lambda name: shutil.copytree(FOLDER / name, tmp_path / name)


@pytest.mark.parametrize("name", cases.AGENTS)
def test_an_agent_acts_the_same(name):
    agent, then = rsrl.CVaRSPSA.load(FOLDER / f"{name}-half.npz"), EXPECTED["agents"][name]
    seen = np.array(then["observations"])
    assert_close(agent.predict(seen)[0], then["actions"])
    assert_close(agent.predict(seen, deterministic=False)[0], then["drawn_actions"])
    assert agent.named_parameters == pytest.approx(then["named_parameters"])


@pytest.mark.parametrize(
    ("name", "base"),
    [("courier-half.npz", None), ("cart-half.npz", None), ("hardened/agent.npz", cases.steer)],
)
def test_every_stored_field_of_an_agent_survives_load_and_save(name, base, tmp_path):
    rsrl.CVaRSPSA.load(FOLDER / name, base_policy=base).save(tmp_path / "again.npz")
    then = read(FOLDER / name)
    assert then["header"]["format"] == 2
    now, ladder = read(tmp_path / "again.npz"), then["header"]["progress"]["ladder"]
    progress = now["header"]["progress"]
    assert changed(then, now) == ["header.progress.reached"] * (ladder["scale"] > 1)
    assert [progress[key] for key in ("steerable", "noise_scale", "failing")] == [
        ladder[key] for key in ("steerable", "scale", "share")
    ]


@pytest.mark.parametrize("name", cases.AGENTS)
def test_a_half_trained_agent_trains_on(name):
    agent = rsrl.CVaRSPSA.load(FOLDER / f"{name}-half.npz", cases.AGENTS[name], workers=1)
    then, before = EXPECTED["agents"][name], agent.parameters
    assert train_on(agent).num_timesteps == pytest.approx(then["later_steps"], rel=0.1)
    assert_went_on(agent, before, then["later_parameters"])


def test_a_hardened_run_opens_with_its_base(copy_of):
    folder, then = copy_of("hardened"), EXPECTED["hardened"]
    run = rsrl.Run.open(folder, workers=1, allow_import=True)
    assert run.finished
    assert changed(read(folder / "task.toml"), run.task.values()) == []
    assert [row.steps for row in run.history] == [*map(int, read(folder / "progress.csv")["steps"])]
    assert run.seconds == pytest.approx(read(folder / "run.json")["seconds"])
    assert_close(run.agent.predict(np.array(then["observations"]))[0], then["actions"])


def test_a_hardened_run_resumes_with_the_defaults_that_it_began_with(copy_of):
    folder = copy_of("hardened")
    then, own = read(folder / "task.toml"), {"directions": 8, "scenarios": 4}
    old = rsrl.load_task(folder / "task.toml", own)
    (folder / "task.toml").write_text(old.to_toml())
    Path("asked.toml").write_text(tomli_w.dumps({k: x for k, x in then.items() if k not in own}))
    asked = rsrl.load_task("asked.toml")
    assert asked.settings.scenarios == 1
    assert as_begun(asked, folder / "task.toml") == old
    rsrl.CVaRSPSA.load(folder, base_policy=cases.steer).save(folder / "agent.npz")
    assert as_begun(asked, folder / "task.toml") == asked


def test_a_hardened_run_is_audited_against_its_base(copy_of):
    base = read(copy_of("hardened") / "task.toml")["base"]
    options = "--episodes", "20", "--allow-import", "--workers", "1", "--json"
    printed = json.loads(command("audit", "hardened", "--against", base, *options))
    assert base in printed["against"]["policy"]


@pytest.mark.parametrize("name", EXPECTED["folders"])
def test_a_folder_replays_its_kept_episodes_step_by_step(name, copy_of):
    folder = copy_of(name)
    for number, then in zip((1, 5), EXPECTED["folders"][name], strict=True):
        steps = replayed_steps(folder, number)
        for column, values in then.items():
            assert_close(steps[column], values)


@pytest.mark.parametrize("name", EXPECTED["episodes"])
def test_a_record_replays_to_its_return(name):
    (env, policy), then = cases.AUDITS[name.split()[0]], EXPECTED["episodes"][name]
    episode = rsrl.Episode(**then["record"])
    assert changed(then["record"], json.loads(json.dumps(asdict(episode)))) == []
    again = rsrl.replay(policy, env, episode)
    assert (again.steps, again.failed) == (then["steps"], episode.failed)
    assert_close(again.episode_return, episode.episode_return)
    assert_close(again.observations[-1], then["last_observation"])


@pytest.mark.parametrize("case", ["courier", "repeating", "cart"])
def test_every_kind_of_record_is_there(case):
    kinds = {name.split()[1] for name in EXPECTED["episodes"] if case in name}
    assert kinds >= {"plain", "steered", "split"}


def test_the_fixtures_hold_no_pickle_and_no_whole_path():
    for path in FOLDER.rglob("*.*"):  # `read` refuses a pickle
        assert not re.search(r"""["' =]/\w""", json.dumps(read(path))), path
