"""A sweep's results: a row per run, in memory and in ``results.csv``."""

import csv
import io
import json
from dataclasses import dataclass, field
from pathlib import Path

from rsrl.core.checks import Info
from rsrl.core.files import write_atomically

Row = Info
FIGURES = {"mean": "mean", "cvar": "cvar", "failure_rate": "failure"}  # and their intervals' names
BOUNDS = [f"{name}_{side}" for name in FIGURES.values() for side in ("low", "high")]
MEASURED = (
    *FIGURES,
    "value_at_risk",
    *BOUNDS,
    *("eval_rho", "sampling", "episodes", "test_id", "trained_steps", "seconds"),
)
COLUMNS = ("seed", *MEASURED, "run", "warnings", "error")


@dataclass(frozen=True)
class Sweep:
    """What ``sweep`` returns.

    Attributes:
        folder: holds ``results.csv``, ``report.html`` and the runs.
        keys: the grid's keys.
        rows: one per run, as in ``results.csv``; ``run`` is its folder and ``warnings`` a list.
        warnings: about the sweep as a whole.
    """

    folder: Path
    keys: tuple[str, ...]
    rows: list[Row] = field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def failed(self) -> list[Row]:
        """The rows of the runs that ended in an ``error``. Their figures are None."""
        return [row for row in self.rows if row["error"]]


def text(value: object) -> str:
    """A value as it would be typed."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def label(setting: Info) -> str:
    return ", ".join(f"{key}={text(value)}" for key, value in setting.items())


def write_table(sweep: Sweep) -> None:
    """The environment's metrics follow the fixed columns."""
    metrics = (key for row in sweep.rows for key in row)
    names = list(dict.fromkeys([*sweep.keys, *COLUMNS, *metrics]))
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(map(_field, names))
    for row in sweep.rows:
        run = Path(row["run"]).relative_to(sweep.folder).as_posix()
        row = row | {"run": run, "warnings": " | ".join(row["warnings"])}
        writer.writerow(_field(row.get(name)) for name in names)
    write_atomically(sweep.folder / "results.csv", table.getvalue())


def _field(value: object) -> str:
    """An apostrophe goes before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if value is None else text(value)
