import itertools
import socket
from pathlib import Path

import pytest
from sweeping import ENV, SMALL

import rsrl

pytestmark = pytest.mark.usefixtures("started", "no_report")


def sweep(task=ENV, grid=None, seeds=1, **options):
    return rsrl.sweep(task, grid, seeds, **{"out": "s", "changes": SMALL} | options)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"optimiser": ["adam"]}}, "did you mean 'optimizer'"),
        ({"grid": {"optimizer": ["adam", "sgd"], "lr": [0.1, -1]}}, "lr must be .* got -1"),
        ({"grid": {"lr": [0.1, float("nan")]}}, "got nan"),
        ({"grid": {"warmup": [0.1, 0.6], "anneal": [0.1, 0.6]}}, "add up to more than 1"),
        ({"grid": {"action_gain": [0.1, -1]}}, "with action_gain=-1: "),
        ({"grid": {"policy": ["linear", "pid"]}}, "with policy=pid: "),
        ({"grid": {"env_args.fat": [1]}}, "takes no argument 'fat'"),
        ({"grid": {"env_args.fate": ["none", "unmakeable"]}}, "ValueError: no such fate"),
        ({"task": "glucose", "grid": {"patient": ["adult#001", "adult#011"]}}, "adult#011"),
        (
            {"task": "glucose", "grid": {"days": [1], "env_args.days": [2]}},
            "env_args.days is given twice",
        ),
        ({"grid": {"lr": [1, 1.0]}}, "lr=1.0 twice"),
        ({"grid": {"lr": []}}, "empty list"),
        ({"grid": {"lr": 0.1}}, "must be a list, got 0.1"),
        ({"grid": {"optimizer": "adam"}}, "must be a list, got 'adam'"),
        ({"grid": {"lr": [None]}}, "lr cannot be None"),
        ({"grid": ["lr"]}, "grid must be a table"),
        ({"grid": {"seed": [1, 2]}}, "--seeds"),
        ({"grid": {"eval_rho": [0.1, 0.2]}}, "the same test"),
        ({"grid": {"rho": [0.1]}}, "both in the grid and set to 0.2"),
        ({"seeds": 0}, "seeds must be a whole number"),
        ({"seeds": [1, 1]}, "twice"),
        ({"seeds": [1], "changes": {"seed": 5}}, "cannot apply"),
        ({"seeds": 100_001}, "100,001 runs"),
        ({"seeds": range(10**30)}, "at most 100,000"),
        ({"grid": {"lr": itertools.count(1)}}, "at most 100,000"),
        ({"grid": {key: range(1, 1001) for key in ("lr", "directions", "scenarios")}}, "100,000"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 2, "cluster": "tcp://127.0.0.1:1"}, "--workers cannot apply"),
        ({"cluster": ""}, "must be an address"),
        ({"allow_import": True}, "applies only to a run's folder"),
        ({"task": None}, "the task must be"),
        ({"task": "."}, "no run in"),
        ({"out": ""}, "out must be"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(arguments, message, started):
    with pytest.raises(rsrl.InputError, match=message):
        sweep(**arguments)
    assert (started, list(Path().iterdir())) == ([], [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[grid]\nlr = [0.1]", "names no task"),
        ('task = "pendulum"\nseed = 3', "did you mean 'seeds'"),
        ('task = "pendulum"\ngrid = 3', "grid must be a table"),
        ('task = "pendulum"\nseeds = "3"', "seeds must be a whole number"),
        ('task = ""', "names no task"),
        ('task = "pendulum"\n[grid]\nlr = [1979-05-27]', "lr cannot be datetime"),
        ('task = "pendulum"\n[grid]\nlr = [0.1]\n[set]\nlr = 0.2', "both in the grid"),
        ("task = ", "not valid TOML"),
    ],
)
def test_a_bad_sweep_file_is_refused(content, message):
    Path("sweep.toml").write_text(content)
    with pytest.raises(rsrl.InputError, match=message):
        rsrl.sweep("sweep.toml", out="s")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"changes": SMALL | {"steps": 640}}, "it has steps=320, not 640"),
        ({"changes": SMALL | {"eval_rho": 0.1}}, "it has eval_rho=0.2, not 0.1"),
        ({"changes": SMALL | {"env_args.note": "x"}}, "env_args.note"),
        ({"grid": {"optimizer": ["adam"]}}, "its grid has lr"),
        ({"task": "Pendulum-v1"}, "it has env="),
        ({"out": "s/runs"}, "not empty"),
        ({"out": "s/results.csv"}, "cannot use"),
    ],
)
def test_a_folder_that_holds_something_else_is_refused_and_left_alone(arguments, message):
    sweep(grid={"lr": [0.1]})
    before = contents()
    with pytest.raises(rsrl.InputError, match=message):
        sweep(**{"grid": {"lr": [0.1]}} | arguments)
    assert contents() == before


@pytest.mark.parametrize(
    ("record", "message"),
    [('{"format": 2}', "upgrade rsrl"), ("{", "damaged"), ('{"format": 1}', "damaged")],
)
def test_a_newer_or_damaged_record_is_refused(record, message):
    sweep()
    Path("s/sweep.json").write_text(record)
    with pytest.raises(rsrl.InputError, match=message):
        sweep()


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_cluster_is_refused(listening, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("rsrl.core.executor.CONNECT_SECONDS", 0.5)
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        if listening:  # and silent
            own.listen()
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        with pytest.raises(rsrl.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            sweep(cluster=address)
    assert not Path("s").exists()
