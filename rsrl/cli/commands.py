"""The commands. Each imports what it needs as it runs, so that ``--help`` is quick."""

import io
import secrets
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option
from typer.core import TyperGroup

import rsrl
from rsrl.core import compiling


class _Explaining(TyperGroup):
    """Explains errors before Typer sees them: it takes a user's EOFError for Ctrl-D."""

    def invoke(self, ctx: typer.Context) -> object:  # type: ignore[override]
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
            sys.exit(130)
        except Exception as error:
            if type(error).__module__.startswith(("typer", "click")):
                raise
            from rsrl.cli.errors import explain

            if not (explained := explain(error)):
                raise
            print(explained[0], file=sys.stderr)
            sys.exit(explained[1])


app = typer.Typer(
    cls=_Explaining,
    help="Risk-sensitive RL: learn how often a policy fails and why, and train that away.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Rho = Annotated[float | None, Option(help="Tail mass: 0.01 is the worst 1%, and 1 is the mean.")]
Seed = Annotated[int | None, Option(help="Fixes every random draw.")]
Workers = Annotated[int | None, Option(help="Threads or processes. Default: every core.")]
Cluster = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run the episodes on this Dask scheduler instead.")
]
AllowImport = Annotated[
    bool,
    Option("--allow-import", help="Import the modules that a run's or an audit's folder names."),
]
AllowPickle = Annotated[
    bool,
    Option("--allow-pickle", help="Run code that a policy's file holds. Only if you trust it."),
]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the task.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rsrl {rsrl.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _task_names() -> list[str]:
    """For shell completion, which has no time to import the tasks' module."""
    built_in = Path(rsrl.__file__).with_name("studies").glob("tasks/*.toml")
    return sorted(path.stem for path in built_in) + sorted(map(str, Path().glob("*.toml")))


def episodes_option(description: str) -> object:
    """It takes ``1e5`` too, and refuses a count over the limit before anything is loaded."""

    def checked(value: float | None) -> int | None:
        from rsrl.core.limits import check_episodes

        return None if value is None else check_episodes(int(value) if value % 1 == 0 else value)

    return Option(metavar="N", help=description, parser=float, callback=checked)


@app.command()
def tasks(as_json: Json = False) -> None:
    """List the built-in tasks."""
    from rsrl.cli.printing import show_tasks
    from rsrl.studies.task import built_in_names, load_task

    show_tasks([load_task(name) for name in built_in_names()], as_json)


@app.command()
def train(
    task: Annotated[
        str,
        Argument(
            help="A built-in task, a TOML file, or a Gymnasium id.", autocompletion=_task_names
        ),
    ],
    rho: Rho = None,
    seed: Seed = None,
    out: Annotated[Path | None, Option(help="The run's folder. Default: one under runs/.")] = None,
    changes: Changes = None,
    base: Annotated[
        str | None,
        Option(
            metavar="POLICY",
            help="Harden this policy, named as for `rsrl audit`: learn a correction to it.",
        ),
    ] = None,
    seconds: Annotated[
        float | None, Option(help="Train for this long, in place of the task's steps.")
    ] = None,
    allow_pickle: AllowPickle = False,
    allow_import: AllowImport = False,
    resume: Annotated[
        bool, Option("--resume", help="Continue from the last checkpoint, if there is one.")
    ] = False,
    workers: Workers = None,
    cluster: Cluster = None,
    as_json: Json = False,
) -> None:
    """Train an agent, test it, and write a run folder with a report."""
    from rsrl.cli.printing import only_results_on_stdout, permissions, show_result
    from rsrl.cli.progress import finish
    from rsrl.studies.run import Run
    from rsrl.studies.sources import Trust
    from rsrl.studies.task import load_task

    chosen = load_task(
        task, _changes(changes or [], rho=rho, seed=seed, base=base, seconds=seconds)
    )
    if seconds is not None and chosen.seconds != seconds:
        raise rsrl.InputError(
            "the environment has an argument seconds too; put the budget in the task's file"
        )
    if (allow_pickle or allow_import) and not chosen.base:
        flag = "--allow-pickle" if allow_pickle else "--allow-import"
        raise rsrl.InputError(f"{flag} applies only to a --base policy; leave it out")
    with only_results_on_stdout():
        run = (Run.resume if resume else Run.start)(
            chosen,
            out,
            _cores(workers, cluster),
            allow_import=allow_import,
            allow_pickle=allow_pickle,
        )
        run.cluster = cluster
        if resume:
            steps = run.agent.num_timesteps
            where = f"Resuming at {steps:,} steps" if steps else "Nothing to resume: starting"
            print(f"{where} in {run.folder}", file=sys.stderr)
        result, outcome = finish(
            run, permissions(Trust(allow_import, allow_pickle), chosen, chosen.base)
        )
    show_result(run, result, as_json, run.folder / "report.html", outcome)


@app.command()
def evaluate(
    folder: Annotated[Path, Argument(metavar="RUN", help="A folder that `rsrl train` made.")],
    rho: Rho = None,
    episodes: Annotated[int | None, episodes_option("How many test episodes.")] = None,
    seed: Seed = None,
    allow_import: AllowImport = False,
    allow_pickle: AllowPickle = False,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Measure a trained agent's tail on new episodes. The run's folder is not changed.

    The seed is a fresh one, and is printed. The task's eval_seed repeats the run's closing test.
    """
    from rsrl.cli.printing import only_results_on_stdout, show_result
    from rsrl.studies.run import Run

    run = Run.open(folder, _cores(workers), allow_import, allow_pickle=allow_pickle)
    chosen = secrets.randbelow(2**32) if seed is None else seed
    with only_results_on_stdout():
        result = run.evaluate(rho, episodes, chosen, progress=True)
    show_result(run, result, as_json)
    if seed is None:
        print(f"To meet these episodes again, add --seed {chosen}", file=sys.stderr)
    if result.stopped == "interrupt":
        raise KeyboardInterrupt


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="replace")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C
    try:
        with compiling.shown_by(lambda words: print(words, file=sys.stderr)):
            app(prog_name="rsrl")
    finally:
        signal.signal(signal.SIGTERM, before)


def _changes(assignments: list[str], **flags: object) -> dict[str, object]:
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


def _cores(workers: int | None, cluster: str | None = None) -> int | None:
    """The local workers; none with a cluster, which must answer before any folder is made."""
    import loky

    from rsrl.core.executor import check_cluster

    if cluster is not None:
        check_cluster(cluster, workers)
        return None
    return loky.cpu_count() if workers is None else workers
