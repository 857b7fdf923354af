"""The replay command."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rsrl
from rsrl.cli.commands import AllowImport, Seed, Workers

app = typer.Typer()
MOST_RUNS, MOST_WORST = 4, 10


@app.command()
def replay(
    folders: Annotated[
        list[Path], Argument(metavar="RUN...", help="Run folders; each gets a row of the picture.")
    ],
    worst: Annotated[int, Option(help="How many of each run's worst episodes to show.")] = 3,
    episodes: Annotated[int, Option(help="How many plain episodes to choose them from.")] = 500,
    seed: Seed = None,
    out: Annotated[Path, Option(help="The GIF to write.")] = Path("replay.gif"),
    allow_import: AllowImport = False,
    workers: Workers = None,
) -> None:
    """Draw the worst episodes of trained agents as a GIF. It needs no display."""
    from rsrl.cli.opengl import choose_opengl

    if not 1 <= worst <= min(MOST_WORST, episodes):
        raise rsrl.InputError(
            f"--worst must be from 1 to {MOST_WORST}, and at most --episodes, got {worst}"
        )
    if len(folders) > MOST_RUNS:
        raise rsrl.InputError(f"got {len(folders)} runs; pass at most {MOST_RUNS}")
    if out.suffix.lower() != ".gif" or out.is_dir():
        raise rsrl.InputError(f"--out must name a .gif file, got {out}")
    missing = choose_opengl()  # before anything imports MuJoCo

    from rsrl.cli.printing import show_table
    from rsrl.core.files import write_atomically
    from rsrl.reports.replay import animation
    from rsrl.studies.clips import camera, worst_clips
    from rsrl.studies.run import Run

    runs = [Run.open(folder, workers, allow_import) for folder in folders]
    cameras = [camera(run.task, missing) for run in runs]
    print("Finding and drawing the worst episodes", file=sys.stderr)
    rows = [
        worst_clips(run, env, worst, episodes, seed) for run, env in zip(runs, cameras, strict=True)
    ]
    write_atomically(out, animation(rows))
    cells = [(str(f), clip.outcome) for f, row in zip(folders, rows, strict=True) for clip in row]
    show_table([("run", f"worst of {episodes:,} episodes"), *cells])
    print(f"Picture: {out}")
