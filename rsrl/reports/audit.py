"""An audit's ``report.html``."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rsrl.agents import CVaRSPSA
from rsrl.core.checks import Info
from rsrl.core.files import write_atomically
from rsrl.reports import evaluation as parts
from rsrl.reports.page import Section, render
from rsrl.studies import verdict as words
from rsrl.studies.audits import PAGE, Audit, Findings
from rsrl.studies.gate import gate
from rsrl.studies.wording import environment_rows, glossary, notices, task_rows, trained_on


def write_report(
    audit: Audit, found: Findings, folder: Path, origin: Info, flags: Sequence[str]
) -> Path:
    """Write the page and return its path. ``flags`` are the permissions that a replay needs."""
    title = f"Audit of {Path(audit.source).name or audit.source} on {audit.task.name}"
    sections = list(_sections(audit, found, folder, origin, flags))
    write_atomically(folder / PAGE, render(title, sections))
    return folder / PAGE


def _sections(
    audit: Audit, found: Findings, folder: Path, origin: Info, flags: Sequence[str]
) -> Iterator[Section]:
    result, task = found.result, audit.task
    outcome = [] if found.limit is None else [gate(result, found.limit, found.require_proof)]
    yield parts.opening(result, result.warnings, task_rows(task, result), outcome)
    yield Section("", glossary(task), notices(task))
    if found.comparison and audit.against:
        yield Section(
            "Against the other policy",
            [
                f"The other is {audit.against.description}. In a test of their own, both met the "
                "same episodes, so that shared luck cancels."
            ],
            [parts.sentence(text) for text in words.pairing_warnings(found.comparison)],
            words.difference_rows(found.comparison),
        )
    yield from parts.causes(result)
    yield parts.worst(result, parts.replay_commands(result, folder, flags))
    yield parts.returns(result)
    rows = [("Policy", audit.policy.description)]
    if isinstance(agent := audit.policy.policy, CVaRSPSA) and agent.num_timesteps:
        rows.append(("Trained on", trained_on(agent)))
    yield parts.origin(result, origin, [*rows, *environment_rows(task)])
