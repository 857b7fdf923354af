"""The releases' examples work unchanged. Never edit them.

``examples/`` has those of 5347a87, and ``examples-714b23e/`` those that 714b23e added or changed.
"""

import ast
import inspect
import runpy
import sys

import gymnasium as gym
import pytest
from release.surface import HERE, resolve, write_prices

from rsrl.studies.task import load_task

SCRIPTS = sorted(path.relative_to(HERE).as_posix() for path in HERE.glob("examples*/*.py"))
QUICK = {  # each one's arguments, and words from the end of its output
    "examples/ask_tell.py": ([], "rho 0.001: gains"),
    "examples/estimate_four_modes.py": ([], "figures are in runs"),
    "examples/fit_stock_losses.py": (["prices.csv"], "normal: CVaR"),
    "examples/own_environment.py": (["--quick"], "rho 0.0001:"),
    "examples/track_weekly_returns.py": (["prices.csv"], "| B |"),
    "examples-714b23e/disturbances.py": (["--quick"], "Figure: runs"),
    "examples-714b23e/glucose_patients.py": (["--quick"], "Runs and pictures: runs"),
}


def is_current(script):
    current = HERE.parents[1] / "examples" / script.name
    return current.exists() and current.read_bytes() == script.read_bytes()


def test_no_example_is_missing():
    assert len(SCRIPTS) == 9 + 3


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_s_imports_resolve_and_its_calls_bind(name):
    nodes = list(ast.walk(ast.parse((HERE / name).read_text("utf-8"))))
    imported = {
        alias.name: resolve(f"{node.module}:{alias.name}")
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rsrl")
        for alias in node.names
    }

    def target(node):
        if isinstance(node, ast.Name):
            return sys.modules["rsrl"] if node.id == "rsrl" else imported.get(node.id)
        if isinstance(node, ast.Attribute) and (owner := target(node.value)):
            return getattr(owner, node.attr)
        return None

    calls = [node for node in nodes if isinstance(node, ast.Call) and target(node.func)]
    assert calls
    for call in calls:
        keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
        inspect.signature(target(call.func)).bind(*call.args, **keywords)


@pytest.mark.parametrize("name", QUICK)
def test_a_quick_example_runs(name, tmp_path, monkeypatch, capsys):
    arguments, words = QUICK[name]
    if name.startswith("examples-714b23e") and is_current(HERE / name):
        pytest.skip("tests/test_examples.py runs the same text")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    write_prices("prices.csv")
    try:
        runpy.run_path(str(HERE / name), run_name="__main__")
    finally:
        gym.registry.pop("Braking-v0", None)
    assert words in capsys.readouterr().out


@pytest.mark.parametrize("folder", ["examples", "examples-714b23e"])
def test_the_demo_s_task_file_loads(folder):
    values = load_task(HERE / folder / "double-pendulum-mean.toml").values()
    assert (values["rho"], values["directions"]) == (1, 16)
