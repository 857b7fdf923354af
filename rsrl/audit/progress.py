"""An audit's progress on stderr: a bar on a terminal, and else a line for each tenth."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rsrl.core import compiling

QUIET_SECONDS = 30  # the longest that a log goes without a line


@contextmanager
def progress_display() -> Iterator[Callable[[float, str], None]]:
    """Gives a function of the share that is done, and of a few words on it."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    tenths, since = 0, time.monotonic()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("starting", total=1)

        def show(share: float, words: str) -> None:
            nonlocal tenths, since
            bar.update(task, completed=share, description=words)
            if bar.disable and (
                int(10 * share) > tenths or time.monotonic() > since + QUIET_SECONDS
            ):
                tenths, since = int(10 * share), time.monotonic()
                console.print(f"{share:4.0%} {words}")

        with compiling.shown_by(console.print):
            yield show
