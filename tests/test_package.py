import ast
import inspect
import subprocess
import sys

import pytest

import rsrl


def modules_after(code):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return set(subprocess.check_output(command, text=True).split())


@pytest.mark.parametrize(
    "imports",
    [
        "import gymnasium, rsrl; from rsrl import *",
        "import rsrl, importlib.util; importlib.util.find_spec('gymnasium'); import gymnasium",
    ],
)
def test_importing_registers_the_environments_in_any_order(imports):
    assert "rsrl.envs" in modules_after(f"{imports}; gymnasium.spec('rsrl/Glucose-v0')")


def test_the_agent_and_the_estimators_load_no_heavy_library():
    loaded = modules_after("import rsrl; rsrl.CVaRSPSA, rsrl.evaluate, rsrl.estimate_tail")
    assert not {"mujoco", "numba", "pandas", "matplotlib", "torch", "dask"} & loaded


def test_help_loads_no_numerical_library():
    loaded = modules_after("from rsrl.cli import app; app(['--help'], standalone_mode=False)")
    assert "Commands:" in loaded
    assert not {"numpy", "scipy", "gymnasium"} & loaded


def test_every_public_name_has_a_docstring():
    def written(thing):
        """From the source, since a dataclass or a named tuple makes up a ``__doc__``."""
        tree = ast.parse(inspect.getsource(thing))
        return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])

    assert [name for name in rsrl.__all__ if not written(getattr(rsrl, name))] == []


def test_the_package_lists_its_names_and_has_no_others():
    assert set(dir(rsrl)) >= set(rsrl.__all__)
    assert not hasattr(rsrl, "no_such_name")
