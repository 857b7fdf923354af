"""A run's agent as a file to deploy."""

from pathlib import Path

from rsrl.agents import CVaRSPSA
from rsrl.core.checks import Info, InputError
from rsrl.policies.loading.graph import open_session
from rsrl.studies import folder as folders
from rsrl.studies.run import Run, base_of, env_of
from rsrl.studies.sources import Trust, is_run


def export_run(folder: Path, file: Path, trust: Trust) -> Info:
    """Export it, checked on episodes of its task, and describe the file as JSON data."""
    if not is_run(folder):
        raise InputError(f"{folder} is not a run; pass a folder that `rsrl train` made")
    run = Run.open(folder, 1, trust.imports, allow_pickle=trust.pickles)
    if (base := base_of(run)) and base.wrap.wrappers:
        raise InputError(
            f"cannot export {folder}, as its base acts inside wrappers that a graph cannot hold "
            f"({base.wrap.names}); in Python, agent.export writes a graph to run inside them"
        )
    agent = CVaRSPSA.load(folder, env_of(run), workers=1, base_policy=base.policy if base else None)
    session = open_session(agent.export(file).read_bytes())
    return {
        "file": str(file),
        "inputs": {x.name: {"shape": x.shape, "type": x.type} for x in session.get_inputs()},
        "outputs": {x.name: {"shape": x.shape, "type": x.type} for x in session.get_outputs()},
        "warnings": folders.warnings_about(folder, run.finished),
    }
