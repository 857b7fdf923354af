"""The commands. Each imports what it needs as it runs, so that ``--help`` is quick."""

import io
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import rsrl

app = typer.Typer(
    help="Risk-sensitive RL: measure the tail of the return, and train it away.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Rho = Annotated[float | None, Option(help="Tail mass: 0.01 is the worst 1%, and 1 is the mean.")]
Seed = Annotated[int | None, Option(help="Fixes every random draw.")]
Workers = Annotated[int | None, Option(help="Threads or processes. Default: every core.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]


@app.command()
def tasks(as_json: Json = False) -> None:
    """List the built-in tasks."""
    from rsrl.cli.printing import show_tasks
    from rsrl.studies.task import built_in_names, load_task

    show_tasks([load_task(name) for name in built_in_names()], as_json)


@app.command()
def train(
    task: Annotated[str, Argument(help="A built-in task, a TOML file, or a Gymnasium id.")],
    rho: Rho = None,
    seed: Seed = None,
    out: Annotated[Path | None, Option(help="The run's folder. Default: one under runs/.")] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the task.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Train an agent, test it, and write a run folder with a report."""
    from rsrl.cli.printing import show_result
    from rsrl.cli.progress import train_and_report
    from rsrl.studies.run import Run
    from rsrl.studies.task import load_task

    chosen = load_task(task, _changes(changes or [], rho=rho, seed=seed))
    run = (Run.resume if resume else Run.start)(chosen, out, _cores(workers))
    show_result(run, train_and_report(run), as_json, report=run.folder / "report.html")


@app.command()
def evaluate(
    folder: Annotated[Path, Argument(metavar="RUN", help="A folder that `rsrl train` made.")],
    rho: Rho = None,
    episodes: Annotated[int | None, Option(help="How many test episodes.")] = None,
    seed: Seed = None,
    allow_import: Annotated[
        bool, Option("--allow-import", help="Import the module that the run's environment names.")
    ] = False,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Measure a trained agent's tail on new episodes. The run's folder is not changed."""
    from rsrl.cli.printing import show_result
    from rsrl.cli.progress import testing
    from rsrl.studies.run import Run

    run = Run.open(folder, _cores(workers), allow_import)
    with testing():
        result = run.evaluate(rho, episodes, seed)
    show_result(run, result, as_json)


def main() -> None:
    sys.path.append(os.getcwd())  # so that module:Id-v0 finds a file beside the user
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="rsrl")
    except Exception as error:  # naming InputError here would load NumPy on every exit
        if not isinstance(error, rsrl.InputError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _changes(assignments: list[str], **flags: Any) -> dict[str, Any]:
    from rsrl.studies.task import parse_value

    changes = {key: value for key, value in flags.items() if value is not None}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise rsrl.InputError(f"--set takes KEY=VALUE, as in --set lr=0.01, got {assignment!r}")
        if key in changes:
            raise rsrl.InputError(f"{key} is given twice, as {changes[key]!r} and {text}; keep one")
        changes[key] = parse_value(text)
    return changes


def _cores(workers: int | None) -> int:
    import loky

    return loky.cpu_count() if workers is None else workers
