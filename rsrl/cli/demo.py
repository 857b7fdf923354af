"""The demo command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

app = typer.Typer()


@app.command()
def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="An empty folder. Default: one under runs/.")
    ] = None,
    seed: Annotated[int, Option(help="Fixes every random draw.")] = 0,
) -> None:
    """Audit a small policy that ships with rsrl, see why it fails, harden it, and export it."""
    from rsrl.cli.opengl import choose_opengl
    from rsrl.cli.printing import _console, _warn
    from rsrl.reports.demo import write_page
    from rsrl.studies.demo.story import tell

    console = _console()
    story = tell(out, seed, console.print)
    page = write_page(story, choose_opengl)
    _warn(story.warnings)
    console.print(f"\nThe whole story, with pictures: {page}", soft_wrap=True)
