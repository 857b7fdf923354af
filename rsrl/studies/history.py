"""A run's ``progress.csv``. It grows a row at a time, and is never held in memory."""

import csv
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import chain
from pathlib import Path

from rsrl.agents import Iteration
from rsrl.core.checks import InputError
from rsrl.core.files import write_atomically, writing

COLUMNS = [column.name for column in fields(Iteration)]


@dataclass(frozen=True)
class History:
    """The file may run ahead of the checkpoint, and end in half a row; it never lags it."""

    path: Path

    def rows(self, steps: int) -> Iterator[Iteration]:
        """The iterations of an agent that has made this many steps."""
        if not steps:
            return
        try:
            with self.path.open(encoding="utf-8-sig", newline="") as file:
                table = filter(None, csv.reader(file))
                if next(table, None) != COLUMNS:
                    raise ValueError("another header")
                for number, (iteration, done, *rest) in enumerate(table, 1):
                    if int(iteration) != number:
                        break
                    yield Iteration(number, int(done), *map(float, rest))
                    if int(done) == steps:
                        return
                raise ValueError("it does not lead to the checkpoint")
        except (OSError, ValueError, TypeError, csv.Error):
            raise InputError(
                f"{self.path} is missing, was changed, or belongs to another agent; restore the "
                "folder as rsrl wrote it, or open the agent alone with CVaRSPSA.load"
            ) from None

    def rewind(self, steps: int) -> None:
        """Drop what came after this many steps."""
        write_atomically(self.path, chain([",".join(COLUMNS) + "\n"], map(_line, self.rows(steps))))

    def append(self, row: Iteration) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(_line(row).encode())

    def sync(self) -> None:
        with writing(self.path), self.path.open("ab") as file:
            os.fsync(file.fileno())


def _line(row: Iteration) -> str:
    return ",".join(str(getattr(row, column)) for column in COLUMNS) + "\n"
