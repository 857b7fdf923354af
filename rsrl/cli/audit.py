"""The audit command."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from rsrl.cli.commands import (
    AllowImport,
    AllowPickle,
    Changes,
    Cluster,
    Json,
    Rho,
    Seed,
    Workers,
    _changes,
    _cores,
    _task_names,
    episodes_option,
)

if TYPE_CHECKING:
    from rsrl.studies.faults import Fault

app = typer.Typer()
GATE_SHUT, INTERRUPTED = 3, 130  # exit statuses


Policy = Annotated[
    str,
    Argument(
        help="A run's folder, a Stable-Baselines3 .zip, an .onnx file, an RL Zoo folder, "
        "or module:object."
    ),
]
Env = Annotated[
    str | None,
    Option(
        metavar="TASK",
        help="A Gymnasium id, a built-in task or a TOML file. Default: a run's own.",
        autocompletion=_task_names,
    ),
]
Stochastic = Annotated[
    bool | None,
    Option(
        "--stochastic/--deterministic",
        help="Whether the policy draws its actions. Default: only an RL Zoo agent for Atari or "
        "MiniGrid does, as in the Zoo.",
        show_default=False,
    ),
]


@app.command()
def audit(
    policy: Policy,
    env: Env = None,
    changes: Changes = None,
    rho: Rho = None,
    episodes: Annotated[
        int | None,
        episodes_option("At most this many. With no budget given: the task's, or five minutes."),
    ] = None,
    precision: Annotated[
        float | None,
        Option(help="Stop once the failure rate's interval is within this share of it, as 0.2."),
    ] = None,
    seconds: Annotated[float | None, Option(help="Stop after this long.")] = None,
    max_failure_rate: Annotated[
        float | None,
        Option(
            help="Exit with 3 unless the failure rate's interval is under this. Episodes that are "
            "enough to prove it, about 4 divided by it, are spent on the proof."
        ),
    ] = None,
    require_proof: Annotated[
        bool,
        Option(
            "--require-proof",
            help="Also exit with 3 unless Monte Carlo episodes alone prove --max-failure-rate.",
        ),
    ] = False,
    against: Annotated[
        str | None, Option(metavar="POLICY", help="Also compare with this, on the same episodes.")
    ] = None,
    stochastic: Stochastic = None,
    seed: Seed = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="For report.html and audit.json. Default: one under runs/."),
    ] = None,
    allow_pickle: AllowPickle = False,
    allow_import: AllowImport = False,
    workers: Workers = None,
    cluster: Cluster = None,
    as_json: Json = False,
) -> None:
    """Measure how often a policy fails, how bad its tail is, and why. Write a report."""
    from rsrl.cli.opengl import choose_opengl
    from rsrl.cli.printing import only_results_on_stdout, permissions, show_audit
    from rsrl.studies.audits import PAGE, Audit, Budget
    from rsrl.studies.faults import Fault
    from rsrl.studies.sources import Trust
    from rsrl.studies.verdict import origin

    chosen = _changes(changes or [], eval_rho=rho, eval_seed=seed)
    trust, cores = Trust(allow_import, allow_pickle), _cores(workers, cluster)
    with only_results_on_stdout():
        plan = Audit.prepare(
            policy, env, chosen, trust, against, max_failure_rate, require_proof, stochastic
        )
        with plan.claimed(out) as folder:
            found = plan.measure(Budget(episodes, precision, seconds), cores, cluster)
        from rsrl.reports.audit import audit_page  # Matplotlib would delay every refusal
        from rsrl.reports.replay import cause_animations

        causes = () if isinstance(found, Fault) or found.cut_short else found.result.causes
        animations = cause_animations(plan.task, plan.policy, causes, choose_opengl)
    made, flags = origin(), permissions(trust, plan.task, policy)
    plan.save(found, folder, made, audit_page(plan, found, folder, made, flags, animations))
    if isinstance(found, Fault):
        raise _with_replay_notes(found, folder, flags)
    if as_json:
        print(json.dumps(plan.summary(found, folder)))
    else:
        show_audit(plan, found, folder / PAGE)
    if found.fault:
        raise _with_replay_notes(found.fault, folder, flags)
    if found.interrupted:
        raise typer.Exit(INTERRUPTED)
    if found.passed is False:
        raise typer.Exit(GATE_SHUT)


def _with_replay_notes(fault: "Fault", folder: Path, flags: list[str]) -> Exception:
    """The simulator's error, with notes on its episode and on what was kept."""
    if fault.episode:
        fault.error.add_note(
            f"It happened in the episode with the seed {fault.episode.seed}. To run that again:\n"
            f"  {fault.command(folder, flags)}"
        )
    if fault.evaluation:
        fault.error.add_note(f"The figures up to then are in {folder}.")
    return fault.error
