"""The sweep command."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import rsrl
from rsrl.cli.commands import Json, _changes

if TYPE_CHECKING:
    from rsrl.studies.sweeps import Sweep

app = typer.Typer()
MOST_SHOWN = 40  # settings


@app.command()
def sweep(
    task: Annotated[
        str,
        Argument(help="A task, a sweep's TOML file, or a run's folder whose agent is only tested."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The sweep's folder.")],
    grid: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Vary a key of the task.")
    ] = None,
    seeds: Annotated[
        int | None, Option(help="Runs of each setting. Default: 5, or 1 for a run's folder.")
    ] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key in every run.")
    ] = None,
    workers: Annotated[int | None, Option(help="Local processes. Default: one a core.")] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    allow_import: Annotated[
        bool, Option("--allow-import", help="Import the module that a run's environment names.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Train and test a grid of settings on several seeds. Repeat it to run what is missing."""
    values, fixed = _grid(grid or []), _changes(changes or [])
    from rsrl.cli.printing import only_results_on_stdout

    options: dict = {"workers": workers, "cluster": cluster, "allow_import": allow_import}
    try:
        with only_results_on_stdout():
            result = rsrl.sweep(task, values, seeds, out=out, changes=fixed, **options)
    except KeyboardInterrupt as stop:
        stop.add_note("The same command goes on from here.")
        raise
    _show(result, as_json)
    if result.failed:
        raise typer.Exit(1)


def _grid(assignments: list[str]) -> dict[str, list[object]]:
    from rsrl.studies.task import parse_value

    grid: dict[str, list[object]] = {}
    for assignment in assignments:
        key, _, values = (part.strip() for part in assignment.partition("="))
        if not key or not all(parts := _split(values)):
            raise rsrl.InputError(
                f"--grid takes KEY=A,B with no value empty, as in --grid lr=0.01,0.1, "
                f"got {assignment!r}"
            )
        if key in grid:
            raise rsrl.InputError(f"--grid has {key} twice; give all its values in one")
        grid[key] = [parse_value(part) for part in parts]
    return grid


def _split(values: str) -> list[str]:
    """Split at commas, except those inside a TOML list, table or quoted text."""
    from rsrl.studies.task import parse_value

    parts, pieces = [], values.split(",")
    while pieces:
        size = 1
        if pieces[0].lstrip().startswith(tuple("[{\"'")):
            joined = (",".join(pieces[: n + 1]).strip() for n in range(len(pieces)))
            size = next((n for n, text in enumerate(joined, 1) if parse_value(text) != text), 1)
        parts.append(",".join(pieces[:size]).strip())
        del pieces[:size]
    return parts


def _show(result: "Sweep", as_json: bool) -> None:
    from rsrl.cli.printing import _console, fitted, show_table
    from rsrl.studies.sweeps import wording
    from rsrl.studies.sweeps.results import for_reading
    from rsrl.studies.sweeps.summary import bases_of, settings_of

    if as_json:
        whole = vars(result) | {"folder": str(result.folder), "failed": len(result.failed)}
        print(json.dumps(json.loads(json.dumps(whole), parse_constant=str)))  # inf is no JSON
        return
    result, console = for_reading(result), _console()
    settings, bases = settings_of(result), bases_of(result)
    if sound := [row for row in result.rows if not row["error"]]:
        console.print(wording.verdict(settings, bases), style="bold")
        table = wording.settings_table(
            settings[:MOST_SHOWN], sound[0]["eval_rho"], bases[:MOST_SHOWN]
        )
        show_table(fitted(table))
        if len(settings) > MOST_SHOWN:
            console.print(f"These are the first {MOST_SHOWN} of {len(settings):,} settings.")
        console.print("Interquartile means over seeds, with 95% intervals.")
        console.print(*wording.failure_rules(result), wording.shared_test(result))
    for warning in wording.cautions(result):
        console.print(f"warning: {warning}", style="yellow")
    console.print(f"Results: {result.folder / 'results.csv'}", soft_wrap=True)
    console.print(f"Report: {result.folder / 'report.html'}", soft_wrap=True)
