"""A sweep's progress on stderr: a bar in a terminal, and a line now and then in a log."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

from rsrl.studies.sweeps.driver import Watcher
from rsrl.studies.sweeps.results import Row, label

LOG_EVERY = 5.0  # seconds


@contextmanager
def watching(total: int, keys: Sequence[str], shown: bool) -> Iterator[Watcher]:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, quiet=not shown)
    live = shown and console.is_terminal
    columns = SpinnerColumn(), BarColumn(20), TextColumn("{task.description}", markup=False)
    began, logged, said = time.monotonic(), -LOG_EVERY, ""
    new = failed = 0
    pace = 0.0  # seconds a run, of those that ran now

    with Progress(*columns, console=console, transient=True, disable=not live) as progress:
        bar = progress.add_task("", total=total)

        def watch(done: int, row: Row | None, status: str) -> None:
            nonlocal new, failed, pace, logged, said
            now = time.monotonic() - began
            if row:
                new, pace = new + 1, now / (new + 1)
            if row and row["error"]:
                failed += 1
                setting = label({key: row[key] for key in (*keys, "seed") if key in row})
                console.print(f"failed: {setting}: {row['error']}", soft_wrap=True)
            left = timedelta(seconds=round(max(pace * (new + total - done) - now, 0)))
            parts = [f"{done:,} of {total:,} runs done", f"{failed:,} failed" * bool(failed)]
            parts += [status or f"about {left} left" * (new > 0 and done < total)]
            line = ", ".join(filter(None, parts))
            progress.update(bar, completed=done, description=line)
            due = (row or logged < 0) and now - logged >= LOG_EVERY
            if not live and (due or done == total or status != said):
                console.print(line)
                logged, said = now, status

        yield watch
