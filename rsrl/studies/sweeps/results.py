"""A sweep's results: a row per run, in memory and in ``results.csv``."""

import csv
import io
import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from rsrl.core.checks import Info
from rsrl.core.files import write_atomically
from rsrl.core.wording import short_names, spreadsheet_cell

Row = Info
TABLE, SPARE = "results.csv", "results-new.csv"
FIGURES = {"mean": "mean", "cvar": "cvar", "failure_rate": "failure"}  # and their intervals' names
BOUNDS = [f"{name}_{side}" for name in FIGURES.values() for side in ("low", "high")]
MEASURED = (
    *FIGURES,
    "value_at_risk",
    *BOUNDS,
    *("eval_rho", "sampling", "episodes", "test_id", "trained_steps", "seconds"),
)
# These are blank for a run of an earlier release, which did not note them.
REACHED = ("trained_rho", "passed", "failure_bound", "proved")
COLUMNS = ("seed", *MEASURED, "run", "warnings", "error", *REACHED, "trained_noise")


@dataclass(frozen=True)
class Sweep:
    """What ``sweep`` returns.

    Attributes:
        folder: holds ``results.csv``, ``report.html`` and the runs.
        keys: the grid's keys.
        rows: one per run, as in ``results.csv``; ``run`` is its folder and ``warnings`` a list.
        warnings: about the sweep as a whole.
        bases: if it hardens a base, a row for that untrained, in each of the grid's environments.
    """

    folder: Path
    keys: tuple[str, ...]
    rows: list[Row] = field(repr=False)
    warnings: tuple[str, ...] = ()
    bases: list[Row] = field(default_factory=list, repr=False)

    @property
    def failed(self) -> list[Row]:
        """The rows of the runs that ended in an ``error``. Their figures are None."""
        return [row for row in self.rows if row["error"]]


def for_reading(sweep: Sweep) -> Sweep:
    """With each base's name short enough for a table, and still unlike the others'."""
    if "base" not in sweep.keys:
        return sweep
    paths = list(dict.fromkeys(row["base"] for row in sweep.rows))
    names = dict(zip(paths, short_names(paths), strict=True))
    rows, bases = (
        [row | {"base": names.get(row["base"], row["base"])} for row in own]
        for own in (sweep.rows, sweep.bases)
    )
    return replace(sweep, rows=rows, bases=bases)


def text(value: object) -> str:
    """A value as it would be typed."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def label(setting: Info) -> str:
    return ", ".join(f"{key}={text(value)}" for key, value in setting.items())


def write_table(sweep: Sweep) -> Sweep:
    """Return the sweep, with a warning if its table had to go beside ``results.csv``.

    The environment's metrics follow the fixed columns.
    """
    metrics = (key for row in sweep.rows for key in row)
    names = list(dict.fromkeys([*sweep.keys, *COLUMNS, *metrics]))
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(map(_field, names))
    for row in sweep.rows:
        run = Path(row["run"]).relative_to(sweep.folder).as_posix()
        row = row | {"run": run, "warnings": " | ".join(row["warnings"])}
        writer.writerow(_field(row.get(name)) for name in names)
    try:
        write_atomically(sweep.folder / TABLE, table.getvalue())
    except PermissionError:  # on Windows, a spreadsheet holds the file that it shows
        spare = sweep.folder / SPARE
        try:
            write_atomically(spare, table.getvalue())
            where = f"the results are in {spare}"
        except PermissionError:
            where = f"so is {SPARE}"
        text = f"{TABLE} is held by another program and out of date, and {where}"
        advice = "close it, and repeat the command to bring it up to date"
        return replace(sweep, warnings=(*sweep.warnings, f"{text}; {advice}"))
    with suppress(OSError):
        (sweep.folder / SPARE).unlink()
    return sweep


def _field(value: object) -> str:
    return "" if value is None else text(spreadsheet_cell(value))
