"""The replay command."""

import math
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import rsrl
from rsrl.cli.commands import AllowImport, AllowPickle, Seed, Workers, episodes_option

if TYPE_CHECKING:
    from rsrl.studies.sources import Trust

app = typer.Typer()
MOST_RUNS, MOST_WORST = 4, 10
PICTURE, TABLE = Path("replay.gif"), Path("replay.csv")


@app.command()
def replay(
    context: typer.Context,
    folders: Annotated[
        list[Path], Argument(metavar="RUN...", help="Run folders; each gets a row of the picture.")
    ],
    worst: Annotated[int, Option(help="How many of each run's worst episodes to show.")] = 3,
    episodes: Annotated[
        int, episodes_option("How many Monte Carlo episodes to choose them from.")
    ] = 500,
    episode: Annotated[
        int | None,
        Option(
            help="Instead, this one of the worst episodes on an audit's page, or on a run's. "
            "0 is the one in which an audit's simulator broke down."
        ),
    ] = None,
    cause: Annotated[
        int | None, Option(help="Instead, a typical failure of this cause on an audit's page.")
    ] = None,
    seed: Seed = None,
    out: Annotated[
        Path, Option(help="The GIF to write; or with --episode or --cause, a CSV of its steps.")
    ] = PICTURE,
    allow_import: AllowImport = False,
    allow_pickle: AllowPickle = False,
    workers: Workers = None,
) -> None:
    """Draw the worst episodes of a run or an audit as a GIF. It needs no display."""
    from rsrl.cli.opengl import choose_opengl

    sources = {name: context.get_parameter_source(name) for name in context.params}
    given = {name for name, source in sources.items() if source and source.name != "DEFAULT"}
    if episode is not None and cause is not None:
        raise rsrl.InputError("--episode and --cause each name an episode; keep one")
    flag, number = ("--episode", episode) if cause is None else ("--cause", cause)
    kinds = (".gif",) if number is None else (".gif", ".csv")
    if out.suffix.lower() not in kinds or out.is_dir():
        raise rsrl.InputError(f"--out must name a {' or '.join(kinds)} file, got {out}")
    if number is not None and (folders[1:] or given & {"worst", "episodes", "seed", "workers"}):
        raise rsrl.InputError(
            f"{flag} replays one kept episode of one folder; leave out other folders, "
            "--worst, --episodes, --seed and --workers"
        )
    if not 1 <= worst <= min(MOST_WORST, episodes):
        raise rsrl.InputError(
            f"--worst must be from 1 to {MOST_WORST}, and at most --episodes, got {worst}"
        )
    if len(folders) > MOST_RUNS:
        raise rsrl.InputError(f"got {len(folders)} runs; pass at most {MOST_RUNS}")
    drawing = out.suffix.lower() == ".gif"
    missing = choose_opengl() if drawing else None  # before anything imports MuJoCo

    from rsrl.studies.sources import Trust

    trust = Trust(allow_import, allow_pickle)
    if number is None:
        _worst(folders, worst, episodes, seed, trust, workers, out, missing)
    else:
        _kept(
            folders[0], number, cause is not None, trust, out if "out" in given else None, missing
        )


def _worst(
    folders: list[Path],
    worst: int,
    episodes: int,
    seed: int | None,
    trust: "Trust",
    workers: int | None,
    out: Path,
    missing: str | None,
) -> None:
    from rsrl.cli.printing import show_table
    from rsrl.core.files import write_atomically
    from rsrl.reports.replay import animation
    from rsrl.studies.clips import camera, worst_clips
    from rsrl.studies.replays import AUDIT
    from rsrl.studies.run import Run

    for folder in folders:
        if (folder / AUDIT).exists():
            raise rsrl.InputError(f"{folder} holds an audit; name its episode, as in --episode 1")
    runs = [Run.open(x, workers, trust.imports, allow_pickle=trust.pickles) for x in folders]
    cameras = [camera(run.task, missing) for run in runs]
    print("Finding and drawing the worst episodes", file=sys.stderr)
    rows = [
        worst_clips(run, env, worst, episodes, seed) for run, env in zip(runs, cameras, strict=True)
    ]
    write_atomically(out, animation(rows))
    cells = [(str(f), clip.outcome) for f, row in zip(folders, rows, strict=True) for clip in row]
    show_table([("run", f"worst of {episodes:,} episodes"), *cells])
    print(f"Picture: {out}")


def _kept(
    folder: Path, number: int, of_cause: bool, trust: "Trust", out: Path | None, missing: str | None
) -> None:
    """With no ``out``, a picture if the environment can draw one, and else a table."""
    from rsrl.cli.printing import only_results_on_stdout
    from rsrl.core.files import write_atomically
    from rsrl.episodes.replaying import record
    from rsrl.reports.replay import animation
    from rsrl.studies import clips
    from rsrl.studies.replays import open_kept, steps_table
    from rsrl.studies.sources import env_maker
    from rsrl.studies.task import failure_rule

    with only_results_on_stdout():
        task, loaded, episode = open_kept(folder, number, trust, of_cause)
        make, title = env_maker(task, loaded), f"{'Cause' if of_cause else 'Episode'} {number}"
        done, steps = record(loaded.policy, make, episode, failure_rule(task))
        returned, failed, picture = float(done.returns[0]), bool(done.failed[0]), None
        if math.isnan(episode.episode_return):
            print("The simulator did not break down this time.")
            episode = replace(episode, episode_return=returned, failed=failed)
        if not math.isclose(returned, episode.episode_return, rel_tol=1e-6):
            raise rsrl.InputError(
                f"the episode returned {episode.episode_return:.6g} then, and "
                f"{returned:.6g} now: the policy, the environment or a package has "
                "changed, or draws from elsewhere than the seed; audit it again"
            )
        if out is None or out.suffix.lower() == ".gif":
            try:
                camera = clips.camera(task, missing)
                picture = animation([clips.clips(task, loaded, camera, [episode], title)])
            except rsrl.InputError as error:
                if out:
                    raise
                print(f"No picture: {error}")
        out = out or (PICTURE if picture else TABLE)
        with closing(make()) as env:
            write_atomically(out, picture or steps_table(env, steps, int(done.failed_at[0])))
    print(f"{title}: {clips.outcome(returned, failed, len(steps.actions))}")
    print(f"{'Picture' if picture else 'Steps'}: {out}")
