"""Circles between files. Those between packages are import-linter's to find."""

import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

# Each of these closes a circle. Remove one when it is gone, and add none.
TOLERATED = {
    ("rsrl.audit.summary", "rsrl.reports.evaluation"),
    ("rsrl.policies.paths", "rsrl.studies.sources"),
}


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checking."""
    graph = pytest.importorskip("grimp").build_graph("rsrl", cache_dir=None)
    sorter = TopologicalSorter()
    for module in graph.modules:
        imported = graph.find_modules_directly_imported_by(module)
        sorter.add(module, *(other for other in imported if (module, other) not in TOLERATED))
    sorter.prepare()  # raises CycleError, which names the files


def test_importing_the_environments_loads_no_back_end():
    modules = "rsrl.envs.glucose.env, rsrl.envs.glucose.simglucose, rsrl.envs.portfolio"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "rsrl.backends" not in loaded
