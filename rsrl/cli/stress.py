"""The stress command."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from rsrl.cli.audit import INTERRUPTED, Env, Policy, Stochastic
from rsrl.cli.commands import AllowImport, AllowPickle, Changes, Json, Seed, Workers, _changes

app = typer.Typer()


@app.command()
def stress(
    policy: Policy,
    env: Env = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY[=LOW:HIGH]",
            help="A key of the task to raise until the policy fails too often. Default: every "
            "disturbance that applies, over a range scaled to the environment.",
        ),
    ] = None,
    max_failure_rate: Annotated[
        float, Option(help="A level is tolerated if the failure rate is shown to be under this.")
    ] = 0.01,
    seconds: Annotated[float, Option(help="Stop after this long, with what is known.")] = 240,
    changes: Changes = None,
    stochastic: Stochastic = None,
    seed: Seed = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="For report.html and stress.json. Default: one under runs/."),
    ] = None,
    allow_pickle: AllowPickle = False,
    allow_import: AllowImport = False,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Find how much of each disturbance a policy tolerates, and how much breaks it."""
    from rsrl.audit.progress import progress_display
    from rsrl.cli.printing import only_results_on_stdout, show_stress
    from rsrl.core.files import write_together
    from rsrl.studies.audits import PAGE, Audit
    from rsrl.studies.folder import as_json as json_text
    from rsrl.studies.sources import Trust
    from rsrl.studies.stress.driver import Stress
    from rsrl.studies.stress.ranges import parse
    from rsrl.studies.stress.wording import FORMAT, RECORD, summary
    from rsrl.studies.verdict import origin

    chosen, trust = _changes(changes or [], eval_seed=seed), Trust(allow_import, allow_pickle)
    asked = parse(vary or [], chosen)
    with only_results_on_stdout():
        plan = Audit.prepare(policy, env, chosen, trust, stochastic=stochastic)
        with plan.claimed(out, RECORD) as folder, progress_display() as show:
            found = Stress(plan, asked, max_failure_rate, seconds).run(workers, show)
    from rsrl.reports.stress import stress_page  # Matplotlib would delay every refusal

    made, figures = origin(), summary(plan, found, folder)
    record = {
        **figures,
        **made,
        "kind": "rsrl stress",
        "format": FORMAT,
        "task": plan.task.to_toml(),
    }
    write_together(
        {folder / RECORD: json_text(record), folder / PAGE: stress_page(plan, found, made)}
    )
    if as_json:
        print(json.dumps(figures))
    else:
        show_stress(plan, found, folder / PAGE)
    if found.interrupted or found.errors:
        raise typer.Exit(INTERRUPTED if found.interrupted else 1)
