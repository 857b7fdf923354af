"""Real worker processes and a real Dask cluster, some of them killed."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import pytest
from sweeping import ENV, PATIENCE, SMALL, Wager, figures, table, until

import rsrl
from rsrl.core.executor import threads_each
from rsrl.studies.sweeps.job import work

psutil = pytest.importorskip("psutil")
pytestmark = [
    pytest.mark.usefixtures("no_report"),
    pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals"),
]
GRID = {"env_args.fate": ["none", "wait"], "lr": [0.1]}
FLAGS = ["--grid=env_args.fate=none,wait", "--grid=lr=0.1", "--seeds=2"]
FLAGS += [f"--set={key}={value}" for key, value in SMALL.items()]
LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


def sweep(out, **where):
    return rsrl.sweep(ENV, GRID, 2, out=out, changes=SMALL, progress=False, **where)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.status() != psutil.STATUS_ZOMBIE)
    return found


def workers():
    """This process's children, but for the trackers that Python keeps until it exits."""
    children = alive(psutil.Process().children(recursive=True))
    return [child for child in children if "resource_tracker" not in " ".join(child.cmdline())]


def waiting(gate):
    """A process that has stopped part-way through a run."""
    return psutil.Process(int(until(lambda: list(gate.glob("*.pid")))[0].stem))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rsrl.reports.sweep_page.write_report", lambda *_: None)
        done = sweep(tmp_path_factory.mktemp("one-worker"), workers=1)
    assert (len(done.rows), done.failed) == (4, [])
    return figures(done.folder)


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("RSRL_TEST_GATE", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    (tmp_path / "shut").touch()
    yield tmp_path
    (tmp_path / "shut").unlink(missing_ok=True)


@pytest.fixture
def launch(tmp_path):
    """Starts a module in a folder of its own, and kills at the end whatever still runs."""
    processes = []

    def start(*arguments):
        (home := tmp_path / f"process-{len(processes)}").mkdir()
        with (home / "log").open("w") as log:
            options = {"cwd": home, "stdout": log, "stderr": log, "start_new_session": True}
            # A shell's background job ignores Ctrl-C, and so would its children.
            options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
            processes.append(subprocess.Popen([sys.executable, "-m", *arguments], **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_two_workers_of_which_one_is_killed_give_what_one_gives(undisturbed, gate):
    before = workers()
    with ThreadPoolExecutor(1) as background:
        done = background.submit(sweep, gate / "s", workers=2)
        waiting(gate).kill()
        (gate / "shut").unlink()
        done.result(PATIENCE)
    assert figures(gate / "s") == undisturbed
    assert set(workers()) <= set(before)


@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_stopped_sweep_leaves_no_process_and_resumes(stop, undisturbed, gate, launch, started):
    process = launch("rsrl", "sweep", ENV, *FLAGS, "--workers=1", f"--out={gate / 's'}")
    waiting(gate)
    family = psutil.Process(process.pid).children(recursive=True)
    assert waiting(gate) in family
    until(lambda: list(gate.glob("s/runs/*/row.json")))
    with pytest.raises(rsrl.InputError, match="another process is writing"):
        sweep(gate / "s")
    if stop == "SIGKILL":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    assert process.wait(PATIENCE) == {"SIGKILL": -9, "SIGINT": 130}[stop]
    until(lambda: not alive(family))
    assert "Traceback" not in (gate / "process-0" / "log").read_text()
    assert 0 < rsrl.CVaRSPSA.load(*gate.glob("s/runs/*wait*seed-0*")).num_timesteps < 320
    (gate / "shut").unlink()
    sweep(gate / "s")
    assert (figures(gate / "s"), len(started)) == (undisturbed, 3)


def test_a_run_that_always_kills_its_worker_fails_alone(undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr("rsrl.core.executor.ATTEMPTS", 1)
    # Workers never see this registration, as with one in a user's script.
    monkeypatch.setitem(gym.registry, "Own-v0", gym.envs.registration.EnvSpec("Own-v0", Wager))
    grid = GRID | {"env_args.fate": ["crash", "none"]}
    crashed, sound = rsrl.sweep("Own-v0", grid, 1, out=tmp_path, changes=SMALL, workers=1).rows
    assert "its worker died" in crashed["error"]
    assert sound["cvar"] == float(undisturbed[0]["cvar"])


def test_a_cluster_outlives_a_worker_and_its_loss_is_reported(
    undisturbed, gate, launch, monkeypatch
):
    pytest.importorskip("distributed")
    file = gate / "scheduler.json"
    scheduler = launch("dask", "scheduler", *LOOPBACK, "--port=0", f"--scheduler-file={file}")
    until(lambda: file.exists() and file.read_text().strip().endswith("}"))
    address = json.loads(file.read_text())["address"]
    for _ in range(2):
        launch("dask", "worker", address, *LOOPBACK, "--nthreads=1", "--no-nanny")
    with ThreadPoolExecutor(1) as background:
        done = background.submit(sweep, gate / "s", cluster=address)
        victim = waiting(gate)
        assert not list(gate.glob("s/runs/*wait*"))  # workers write nothing in the sweep's folder
        victim.kill()
        (gate / "shut").unlink()
        rows = done.result(PATIENCE).rows
        assert figures(gate / "s") == undisturbed
        assert rsrl.CVaRSPSA.load(rows[-1]["run"]).num_timesteps == 320

        monkeypatch.setattr("rsrl.core.executor.CONNECT_SECONDS", 2)  # and twice that to come back
        slow = {"out": gate / "t", "changes": SMALL | {"steps": 10**9}, "cluster": address}
        lost = background.submit(rsrl.sweep, ENV, **slow)
        until((gate / "t" / "sweep.json").exists)
        scheduler.kill()
        with pytest.raises(ConnectionError, match="lost the Dask scheduler"):
            lost.result(PATIENCE)
    assert table(gate / "t") == []


@pytest.mark.parametrize(
    ("cores", "count", "cap", "threads"),
    [(8, 1, "", 8), (8, 3, "", 2), (2, 4, "", 1), (8, 2, "1", 1)],
)
def test_the_cores_are_shared_out(cores, count, cap, threads, monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: cores)
    monkeypatch.setenv("OMP_NUM_THREADS", cap)
    assert threads_each(count) == threads


@pytest.mark.filterwarnings("ignore:.*latest versioned")
@pytest.mark.parametrize("name", ["Own-v0", "sweeping:Own-v0", "sweeping:Own"])
def test_a_worker_runs_the_environment_as_it_is_registered_now(name, started, monkeypatch):
    def register(version, fate):
        spec = gym.envs.registration.EnvSpec(f"Own-v{version}", Wager, kwargs={"fate": fate})
        monkeypatch.setitem(gym.registry, spec.id, spec)

    register(0, "none")
    rsrl.sweep(name, seeds=1, out="s", changes=SMALL | {"steps": 0}, progress=False)
    for version in (0, 1):  # what an earlier sweep left in the worker
        register(version, "raise")
    assert work(started[0]._replace(folder=None)).error is None


@pytest.mark.parametrize("held", [["results.csv"], ["results.csv", "results-new.csv"]])
def test_a_table_that_a_spreadsheet_holds_stops_nothing(held, undisturbed, started, monkeypatch):
    def as_on_windows(path, target, replace=Path.replace):
        if target.name in held:
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        patch.setattr("rsrl.core.files.PAUSES", ())
        patch.setattr("rsrl.studies.sweeps.driver.WRITE_EVERY", -1)
        done = sweep("s")
    assert (len(done.rows), done.failed) == (4, [])
    assert "results.csv is held by another program" in done.warnings[-1]
    spare = [file.read_bytes() for file in Path("s").glob("*.csv*")]
    sweep("s")
    assert spare == [Path("s/results.csv").read_bytes()] * (len(held) == 1)
    assert (figures("s"), len(started)) == (undisturbed, 4)
    assert not Path("s/results-new.csv").exists()
