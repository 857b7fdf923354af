import json
from pathlib import Path

import pytest
from sweeping import ENV, SMALL, no_report, started, table  # noqa: F401

pytestmark = pytest.mark.usefixtures("started", "no_report")
SWEEP = ["sweep", ENV, "--out", "s", *(f"--set={key}={value}" for key, value in SMALL.items())]


def test_a_sweep_prints_its_settings_and_its_runs_are_ordinary_ones(rsrl):
    status, out, err = rsrl(*SWEEP, "--grid", "name=[red]a,=1+1", "--seeds", "2")
    assert status == 0
    assert "4 of 4 runs done" in err
    assert all(x in " ".join(out.split()) for x in ("=1+1 2†", "very same 50", "with 2 seeds"))
    run = str(Path("s", (row := table("s")[-1])["run"]))
    tested = json.loads(rsrl("evaluate", run, "--allow-import", "--json", "--seed=1")[1])
    assert (tested["mean"], tested["cvar"]) == (float(row["mean"]), float(row["cvar"]))
    assert rsrl("train", f"{run}/task.toml", "--out", run, "--resume", "--workers=1")[0] == 0
    assert Path(run, "report.html").exists()


def test_a_failed_run_sets_the_exit_status_and_stdout_stays_json(rsrl):
    grid = ["--grid=env_args.fate=print,raise", "--grid=env_args.note=inf"]
    status, out, err = rsrl(*SWEEP, *grid, "--seeds=1", "--json")
    whole = json.loads(out, parse_constant=pytest.fail)
    assert (status, whole["failed"], whole["keys"][0]) == (1, 1, "env_args.fate")
    assert [row["mean"] is None for row in whole["rows"]] == [False, True]
    assert "failed: env_args.fate=raise, env_args.note=Infinity, seed=0: RuntimeError" in err


def test_commas_inside_a_list_or_quotes_split_nothing(rsrl):
    values = '[1, [2, 3]], "a,b" ,it\'s,1e-3,true,{x = 1, y = 2},[red]a,b'
    out = rsrl(*SWEEP, f"--grid=env_args.note={values}", "--seeds=1", "--json")[1]
    notes = [row["env_args.note"] for row in json.loads(out)["rows"]]
    assert notes == [[1, [2, 3]], "a,b", "it's", 0.001, True, {"x": 1, "y": 2}, "[red]a", "b"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--grid=lr"], "takes KEY=A,B"),
        (["--grid=lr=0.1,,0.2"], "no value empty"),
        (["--grid=lr=0.1", "--grid=lr=0.2"], "lr twice"),
        (["--grid=lr=0.1,fast"], "got 'fast'"),
        (["--grid=env_args.fate=none,unmakeable"], "fate=unmakeable: ValueError: no such fate"),
        (["--seeds=1000000000000"], "at most 100,000"),
    ],
)
def test_bad_flags_get_one_line(rsrl, flags, message):
    status, out, err = rsrl(*SWEEP, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
