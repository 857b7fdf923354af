"""What the reader returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from rsrl.core.checks import Array
from rsrl.tables import kinds
from rsrl.tables.format import OUTCOMES


@dataclass(frozen=True)
class Series:
    """One column of a file, oldest first.

    Attributes:
        name: its asset, if the table names one, or else its column.
        kind: one of ``KINDS``. Percentages have become fractions.
        dates: ``datetime64`` values, or None.
        lines: each value's line in the file.
        role: what the header says that it holds, as in ``words.ROLES``.
        skipped: how many rows had no value, or repeated another.
        notes: what the reader did.
        file_warnings: where a guess or a flaw in the file could change the answer.
    """

    name: str
    file: str
    column: str
    kind: str
    values: Array = field(repr=False)
    dates: Array | None = field(repr=False)
    lines: Array = field(repr=False)
    role: str | None = None
    skipped: int = 0
    notes: tuple[str, ...] = ()
    file_warnings: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those about the file, and those about these very rows."""
        if self.kind in OUTCOMES:
            return self.file_warnings
        if self.kind != "prices":
            return (*self.file_warnings, *kinds.return_warnings(self.values, self.lines))
        gaps = [] if self.dates is None else kinds.date_warnings(self.dates, self.lines)
        jumps = kinds.price_warnings(self.values, self.lines, self.adjusted)
        return (*self.file_warnings, *jumps, *gaps)

    @property
    def adjusted(self) -> bool:
        """Whether the header says that splits are allowed for."""
        return self.role == "adjusted"

    @property
    def doubts(self) -> tuple[str, ...]:
        """Release 0.1.0's name for ``file_warnings``."""
        return self.file_warnings

    def take(self, index: Array | slice) -> "Series":
        dates = None if self.dates is None else self.dates[index]
        return replace(self, values=self.values[index], dates=dates, lines=self.lines[index])

    def with_notes(self, *notes: str) -> "Series":
        return replace(self, notes=self.notes + notes)

    def with_warnings(self, *warnings: str) -> "Series":
        return replace(self, file_warnings=(*self.file_warnings, *filter(None, warnings)))


def iso_date(date: np.datetime64) -> str:
    """A date in ISO form, with its time unless that is midnight."""
    return str(date.astype("datetime64[s]")).removesuffix("T00:00:00")
