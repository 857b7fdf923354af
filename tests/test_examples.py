"""Every example runs, in an empty folder, and with --quick if it offers that."""

import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import rsrl

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
FILES = {
    "fit_stock_losses.py": ["AAPL_yahoo_1980.csv"],
    "track_weekly_returns.py": ["EuStockMarkets.csv"],
}
SCRIPTS = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/run_exported.py"})
PEERS = ("torch", "stable_baselines3", "sb3_contrib", "optuna", "dask", "skfolio")


def test_the_examples_are_found():
    assert {"harden_ppo.py", *FILES} <= {script.name for script in SCRIPTS}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_example_runs(script, tmp_path):
    source, files = script.read_text("utf-8"), [DATA / x for x in FILES.get(script.name, [])]
    imported = re.findall(r"^\s*(?:from|import) (\w+)", source, re.MULTILINE)
    missing = [name for name in imported if name in PEERS and not find_spec(name)]
    if missing := missing + [file for file in files if not file.exists()]:
        pytest.skip(f"needs {missing[0]}")
    command = [sys.executable, script, *files, *["--quick"] * ("--quick" in source)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout


def test_an_exported_agent_runs_where_rsrl_cannot_be_imported(tmp_path):
    agent = rsrl.CVaRSPSA.load(ROOT / "examples/agents/pendulum")
    (tmp_path / "rsrl.py").write_text("raise ImportError")
    script = shutil.copy(ROOT / "examples/run_exported.py", tmp_path)
    command = [sys.executable, script, agent.export(tmp_path / "p.onnx"), "InvertedPendulum-v5"]
    output = subprocess.check_output([*command, "--episodes=2"], text=True)
    assert output == "0 failures in 2 episodes; mean return 1000.0\n"
