"""An audit's ``report.html``."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rsrl.agents import CVaRSPSA
from rsrl.core.checks import Info
from rsrl.core.wording import sentence
from rsrl.reports import evaluation as parts
from rsrl.reports.causes import cause_sections
from rsrl.reports.page import Code, Section, Verdict, render
from rsrl.studies import verdict as words
from rsrl.studies.audits import Audit, Findings
from rsrl.studies.faults import Fault
from rsrl.studies.gate import gate
from rsrl.studies.wording import environment_rows, glossary, notices, task_rows, trained_on


def audit_page(
    audit: Audit,
    found: Findings | Fault,
    folder: Path,
    origin: Info,
    flags: Sequence[str],
    animations: Sequence[bytes | str] = (),
) -> str:
    """The page as HTML. ``flags`` are the permissions that a replay needs."""
    title = f"Audit of {Path(audit.source).name or audit.source} on {audit.task.name}"
    if isinstance(found, Fault):
        nothing = Section("", [Verdict("The simulator broke down before there were any figures.")])
        return render(title, [nothing, _breakdown(found, folder, flags)])
    return render(title, list(_sections(audit, found, folder, origin, flags, animations)))


def _breakdown(fault: Fault, folder: Path, flags: Sequence[str]) -> Section:
    rows = []
    if fault.episode and (command := fault.command(folder, flags)):
        rows = [("episode", "replay"), (f"seed {fault.episode.seed}", Code(command))]
    return Section("The simulator broke down", [sentence(fault.cause)], table=rows)


def _sections(
    audit: Audit,
    found: Findings,
    folder: Path,
    origin: Info,
    flags: Sequence[str],
    animations: Sequence[bytes | str],
) -> Iterator[Section]:
    result, task = found.result, audit.task
    outcome = [] if found.limit is None else [gate(result, found.limit, found.require_proof)]
    yield parts.opening(result, result.warnings, task_rows(task, result), outcome)
    if found.fault:
        yield _breakdown(found.fault, folder, flags)
    yield Section("", glossary(task), notices(task))
    yield from cause_sections(result, parts.cause_commands(result, folder, flags), animations)
    if found.comparison and audit.against:
        yield Section(
            "Against the other policy",
            [
                f"The other is {audit.against.description}. In a test of their own, both met the "
                "same episodes, so that shared luck cancels."
            ],
            [sentence(text) for text in words.pairing_warnings(found.comparison)],
            words.difference_rows(found.comparison),
        )
    yield parts.endings(result)
    yield parts.worst(result, parts.replay_commands(result, folder, flags))
    yield parts.returns(result)
    rows = [("Policy", audit.policy.description)]
    if audit.stochastic:
        rows.append(("Actions", "drawn at random, as the policy does in training"))
    if isinstance(agent := audit.policy.policy, CVaRSPSA) and agent.num_timesteps:
        rows.append(("Trained on", trained_on(agent)))
    yield parts.origin(result, origin, [*rows, *environment_rows(task)])
