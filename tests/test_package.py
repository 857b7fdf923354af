import subprocess
import sys

import rsrl


def test_importing_loads_no_heavy_library_and_registers_the_environments():
    code = "import sys, gymnasium, rsrl; gymnasium.spec('rsrl/Glucose-v0'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"mujoco", "numba", "pandas", "matplotlib"} & set(loaded.stdout.split())


def test_every_public_name_has_a_docstring():
    assert [name for name in rsrl.__all__ if not getattr(rsrl, name).__doc__] == []
