"""The audit command."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import rsrl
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
    from rsrl.studies.rankings import Ranked
    from rsrl.studies.retests import Retests

app = typer.Typer()
GATE_SHUT, INTERRUPTED = 3, 130  # exit statuses


KINDS = (
    "A run's folder, a Stable-Baselines3 .zip, an .onnx file, an RL Zoo folder, or module:object."
)
Policy = Annotated[str, Argument(help=KINDS)]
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
    policy: Annotated[
        list[str], Argument(help=f"{KINDS} Several, or a folder of checkpoints, are ranked.")
    ],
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
    cases: Annotated[
        Path | None,
        Option(
            metavar="AUDIT",
            help="Only run the cases that this audit's folder keeps, beside its policy or the one "
            "of --against. Exit with 3 if the new policy is shown to be worse in them.",
        ),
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
    """Measure how often a policy fails, how bad its tail is, and why; or rank several."""
    from rsrl.cli.opengl import choose_opengl
    from rsrl.cli.printing import only_results_on_stdout, permissions, show_audit
    from rsrl.studies import rankings, retests
    from rsrl.studies.audits import PAGE, Audit, Budget
    from rsrl.studies.faults import Fault
    from rsrl.studies.sources import Trust
    from rsrl.studies.verdict import origin

    chosen = _changes(changes or [], eval_rho=rho, eval_seed=seed)
    trust, cores = Trust(allow_import, allow_pickle), _cores(workers, cluster)
    source, *rivals = rankings.candidates(policy)
    budget = Budget(episodes, precision, seconds)
    gate = {
        "precision": precision,
        "max-failure-rate": max_failure_rate,
        "require-proof": require_proof or None,
    }
    if rivals:
        _refuse(gate | {"against": against, "cases": cases}, "to a ranking; audit one policy")
        with only_results_on_stdout():
            plan = Audit.prepare(source, env, chosen, trust, stochastic=stochastic)
            policies = {source: plan.policy} | {
                x: plan.open_rival(x, trust, stochastic) for x in rivals
            }
            with plan.claimed(out, rankings.RECORD) as folder:
                ranked = rankings.measure(plan, policies, budget, cores, cluster)
        _finish(ranked, folder, as_json)
        raise typer.Exit(INTERRUPTED if ranked.ranking.stopped == "interrupt" else 0)
    if cases:
        _refuse(gate | {"seconds": seconds, "rho": rho}, "with --cases; leave one out")
        with only_results_on_stdout():
            plan = retests.prepare(source, cases, env, chosen, trust, against, stochastic)
            with plan.claimed(out, retests.RECORD) as folder:
                retested = retests.measure(plan, cases, episodes, cores, cluster)
        _finish(retested, folder, as_json)
        raise typer.Exit(0 if retested.passed else GATE_SHUT)
    with only_results_on_stdout():
        plan = Audit.prepare(
            source, env, chosen, trust, against, max_failure_rate, require_proof, stochastic
        )
        with plan.claimed(out) as folder:
            found = plan.measure(budget, cores, cluster)
        from rsrl.reports.audit import audit_page  # Matplotlib would delay every refusal
        from rsrl.reports.replay import cause_animations

        causes = () if isinstance(found, Fault) or found.cut_short else found.result.causes
        animations = cause_animations(plan.task, plan.policy, causes, choose_opengl)
    made, flags = origin(), permissions(trust, plan.task, source)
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


def _refuse(flags: dict[str, object], where: str) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise rsrl.InputError(f"--{flag} cannot apply {where}")


def _finish(found: "Ranked | Retests", folder: Path, as_json: bool) -> None:
    """Write the page and the record of policies beside each other, and print the result."""
    from rsrl.cli.printing import show_beside
    from rsrl.reports.policies import write_page
    from rsrl.studies.verdict import finite_json

    summary = finite_json({"run": str(folder), **found.summary()})
    page = write_page(found, summary, folder)
    if as_json:
        print(json.dumps(summary))
    else:
        show_beside(found, page)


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
