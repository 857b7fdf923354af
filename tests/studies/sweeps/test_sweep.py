import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from sweeping import ENV, SMALL, Wager, figures, table

import rsrl
from rsrl.studies.run import Run
from rsrl.studies.sweeps.wording import shared_test
from rsrl.studies.task import load_task

pytestmark = pytest.mark.usefixtures("started", "no_report")
FIXTURE = Path(__file__).parents[2] / "fixtures" / "sweep-1"
RATES = {"lr": [0.01, 0.1]}


def sweep(grid=RATES, seeds=2, task=ENV, out="s", **changes):
    changes = {key: SMALL[key] for key in SMALL if key not in grid} | changes
    return rsrl.sweep(task, grid, seeds, out=out, changes=changes, progress=False)


def test_a_row_is_what_the_agent_gives_without_any_sweep():
    changes = {"steps": 320, "eval_rho": 0.2, "eval_episodes": 50}
    grid = {"rho": np.array([1, 0.5]), "optimizer": ("adam", "sgd")}
    done = rsrl.sweep(ENV, grid, [7, 3], out="s", changes=changes)
    cells = [(rho, rule, seed) for rho in (1, 0.5) for rule in ("adam", "sgd") for seed in (7, 3)]
    assert [(row["rho"], row["optimizer"], row["seed"]) for row in done.rows] == cells
    for row, saved, cell in zip(done.rows, table("s"), cells, strict=True):
        result = rsrl.evaluate(rsrl.CVaRSPSA(ENV, *cell).learn(320), ENV, 0.2, 50, seed=1)
        assert (row["mean"], row["cvar"], row["eval_rho"]) == (result.mean, result.cvar, 0.2)
        assert (float(saved["cvar_low"]), float(saved["cvar_high"])) == result.cvar_interval
        assert (float(saved["mean_low"]), float(saved["mean_high"])) == result.mean_interval
        assert result.warnings
        assert all(warning in saved["warnings"] for warning in result.warnings)
        assert float(saved["luck squared"]) == result.metrics["luck squared"]
        assert Run.open(Path("s", saved["run"]), allow_import=True).evaluate().cvar == result.cvar
    assert list(table("s")[0])[:6] == ["rho", "optimizer", "seed", "mean", "cvar", "failure_rate"]


def test_the_common_rho_is_the_task_s_and_never_the_grid_s():
    done = rsrl.sweep(ENV, {"rho": [1, 0.5]}, 1, out="s", changes={"steps": 0, "eval_episodes": 9})
    assert {row["eval_rho"] for row in done.rows} == {load_task(ENV).settings.rho}


@pytest.mark.parametrize(
    ("changes", "same"),
    [
        ({"eval_rho": 0.1}, True),
        ({"eval_rho": 0.01}, False),
        ({"eval_rho": 0.01, "eval_importance_sampling": False}, True),
        ({"eval_rho": 0.1, "eval_importance_sampling": True}, False),
    ],
)
def test_the_episodes_are_the_same_exactly_when_the_sweep_says_so(changes, same):
    # An untrained agent stakes nothing, and its search for the tail has nothing to follow.
    done = sweep({"steps": [0, 320]}, 1, eval_episodes=1000, **changes)
    tests = [Run.open(row["run"], allow_import=True).evaluate() for row in done.rows]
    assert [test.cvar for test in tests] == [row["cvar"] for row in done.rows]
    met = [set(zip(t.sample.seeds, t.sample.scenarios[:, 0], strict=True)) for t in tests]
    assert (met[0] == met[1]) == same
    assert (len({row["test_id"] for row in done.rows}) == 1) == same
    assert ("on the very same 1,000 episodes" in shared_test(done)) == same


def test_only_what_is_missing_runs_as_the_seeds_and_the_grid_grow(started):
    counts = []
    wider = {"optimizer": ["sgd", "adam"], "lr": [0.3, 0.1, 0.01]}
    for grid, seeds in [(RATES, 1), (RATES, 1), (RATES, 2), ({"lr": wider["lr"]}, 2), (wider, 2)]:
        grown = sweep(grid, seeds)
        counts.append(len(started))
    assert counts == [2, 2, 4, 6, 12]
    fresh = sweep(wider, 2, out="fresh")
    assert [row["cvar"] for row in grown.rows] == [row["cvar"] for row in fresh.rows]
    assert len({row["cvar"] for row in grown.rows}) == 12


def test_a_smaller_grid_loses_nothing_and_says_what_it_leaves_out(started):
    sweep()
    before = table("s")
    assert "holds 3 finished runs outside" in sweep({"lr": [0.1]}, 1).warnings[0]
    shutil.move("s", "moved")
    sweep(out="moved")
    assert (table("moved"), len(started)) == (before, 4)


@pytest.mark.parametrize("damage", [b"", b"{", b"[]", b"{}", b"\xff", None])
def test_a_damaged_row_is_measured_again(damage, started):
    path = Path(sweep(seeds=1).rows[1]["run"], "row.json")
    before = figures("s")
    path.write_bytes(path.read_bytes().replace(b'"cvar": ', b'"cvar": "x", "y": '))
    if damage is not None:
        path.write_bytes(damage)
    sweep(seeds=1)
    assert (figures("s"), len(started)) == (before, 3)


def test_a_failed_run_is_recorded_stops_no_other_and_is_tried_again(started, monkeypatch):
    grid, sound = {"env_args.fate": ["raise", "none"]}, Wager.__init__
    done = sweep(grid, 1)
    assert [row["error"] for row in done.rows] == ["RuntimeError: =lost <b>all</b>", None]
    assert [bool(row["cvar"]) for row in table("s")] == [False, True]
    trace = Path(done.failed[0]["run"], "error.txt")
    assert "sweeping.py" in trace.read_text()
    monkeypatch.setattr("sweeping.Wager.__init__", lambda self, fate: sound(self))
    mended = sweep(grid, 1)
    assert (mended.failed, len(started), trace.exists()) == ([], 3, False)
    assert mended.rows[0]["cvar"] == mended.rows[1]["cvar"]


def test_a_fixed_agent_meets_other_noise_and_is_not_trained():
    trained = sweep({}, 1, action_gain=0.1).rows[0]
    original = {path: path.read_bytes() for path in Path(trained["run"]).iterdir()}
    options = {"out": "held", "allow_import": True}
    done = rsrl.sweep(trained["run"], {"action_gain": [0.1, 0.8]}, 2, **options)
    agent = rsrl.CVaRSPSA.load(trained["run"])
    for row in done.rows:
        env = load_task(ENV, {"action_gain": row["action_gain"]}).make_env
        assert row["cvar"] == rsrl.evaluate(agent, env, 0.2, 50, row["seed"]).cvar
        assert row["cvar"] == Run.open(row["run"], allow_import=True).evaluate().cvar
    assert done.rows[0]["cvar"] == trained["cvar"] != done.rows[2]["cvar"]
    assert "Runs with the same seed meet the very same" in shared_test(done)
    wider = rsrl.sweep(trained["run"], {"action_gain": [0, 0.1, 0.8]}, 2, **options)
    assert "Not all meet the same ones" in shared_test(wider)
    assert original == {path: path.read_bytes() for path in original}

    with pytest.raises(rsrl.InputError, match="lr cannot apply to the trained agent"):
        rsrl.sweep(trained["run"], RATES, **options)
    with pytest.raises(rsrl.InputError, match="--allow-import"):
        rsrl.sweep(trained["run"], out="other")
    another = sweep({}, 2, action_gain=0.1).rows[1]["run"]
    with pytest.raises(rsrl.InputError, match="tests another agent"):
        rsrl.sweep(another, {"action_gain": [0.1]}, **options)


def test_a_file_says_the_same_as_arguments_and_they_override_it(started):
    Path("in").mkdir()
    Path("in/own.toml").write_text(f'env = "{ENV}"\nrho = 0.2\n')
    Path("in/sweep.toml").write_text(
        'task = "own.toml"\nseeds = 2\n[set]\nsteps = 320\neval_episodes = 50\noptimizer = "sgd"\n'
        '[grid]\nlr = [0.01, 0.1]\nenv_args.note = ["a"]\n',
        encoding="utf-16",
    )
    cvars = [row["cvar"] for row in rsrl.sweep("in/sweep.toml", out="file").rows]
    assert cvars == [row["cvar"] for row in sweep(optimizer="sgd").rows]
    rows = rsrl.sweep(
        "in/sweep.toml", {"optimizer": ["adam"]}, 1, out="o", changes={"lr": 0.1}
    ).rows
    assert [row["cvar"] for row in rows] == [sweep(out="adam").rows[2]["cvar"]]


def test_formulas_stay_text_in_a_spreadsheet_and_numbers_stay_numbers():
    notes = ["=1+1", "+1", "-x", "@a", "\t=1", 'a,"b"\r\nc', "é", -1.5, True, [1, "a"]]
    done = sweep({"env_args.note": notes}, 1, steps=0)
    assert [row["env_args.note"] for row in done.rows] == notes
    assert [row["env_args.note"] for row in table("s")] == [
        *(f"'{note}" for note in notes[:5]),
        *(*notes[5:7], "-1.5", "true", '[1, "a"]'),
    ]


def test_a_run_s_folder_stays_inside_the_sweep_whatever_its_values():
    done = sweep({"name": ["../../up", "/", "A", "a", "x" * 500]}, 1, steps=0)
    assert {Path(row["run"]).parent for row in done.rows} == {Path("s/runs")}
    assert len({row["run"].lower() for row in done.rows}) == 5


def test_a_sweep_of_format_1_resumes(started):
    shutil.copytree(FIXTURE, "s")
    changes = {"steps": 100, "max_episode_steps": 5, "eval_episodes": 20}
    rsrl.sweep("Pendulum-v1", RATES, 1, out="s", changes=changes)
    blank = dict.fromkeys(["trained_rho", "passed", "failure_bound", "proved", "trained_noise"], "")
    assert (table("s"), started) == ([row | blank for row in table(FIXTURE)], [])
    assert not rsrl.sweep("Pendulum-v1", RATES, 2, out="s", changes=changes).failed
    assert len(started) == 2
    assert json.loads(Path("s/sweep.json").read_text())["format"] == 1
