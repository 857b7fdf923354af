"""What ``rsrl risk`` and ``rsrl portfolio`` print and save."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console

from rsrl.cli.printing import show_table
from rsrl.core.checks import InputError
from rsrl.core.files import write_atomically
from rsrl.finance import wording
from rsrl.finance.portfolio import Portfolio
from rsrl.finance.series import attributed, taken
from rsrl.finance.series_risk import INDEPENDENCE, SeriesRisk


def show_risks(risks: Sequence[SeriesRisk], as_json: bool) -> None:
    if as_json:
        entries = [entry for risk in risks for entry in risk.summaries()]
        print(json.dumps({"series": entries}, allow_nan=False))
        return
    _say(taken(risk.series) for risk in risks)
    _say(attributed((risk.series.name, risk.notes) for risk in risks), "  ")
    _warn(attributed((risk.series.name, risk.warnings) for risk in risks))
    for risk in risks:
        _say(["", wording.risk_heading(risk)])
        show_table(wording.risk_rows(risk))
        _say(wording.level_warnings(risk), "* warning: ", "yellow")
    _say([INDEPENDENCE])


def show_portfolio(study: Portfolio, as_json: bool) -> None:
    if as_json:
        print(json.dumps(study.summary(), allow_nan=False))
        return
    _say(map(taken, study.market.sources))
    _say(study.market.notes, "  ")
    _say(["", wording.portfolio_heading(study)])
    show_table(wording.weight_rows(study))
    show_table(wording.record_rows("in sample", study, study.chosen, study.equal))
    if forward := study.forward:
        show_table(wording.record_rows("out of sample", study, forward.chosen, forward.equal))
    _say([INDEPENDENCE, *([wording.forward_text(study, forward)] if forward else [])])
    _warn(study.warnings)


def check_report(report: Path | None, files: list[str]) -> None:
    if report is None:
        return
    if report.suffix.lower() not in (".html", ".htm") or report.is_dir():
        raise InputError(f"--report takes the name of a page, as in report.html, got '{report}'")
    if report.resolve() in [Path(file).resolve() for file in files]:
        raise InputError(f"--report would overwrite the data in {report}; pass another name")


def save_report(report: Path, page: str) -> None:
    try:
        write_atomically(report, page.encode(errors="replace"))
    except OSError as error:
        raise InputError(
            f"cannot write {report}: {error.strerror}; pass another --report"
        ) from None


def point_to(report: Path | None, as_json: bool) -> None:
    if not as_json:
        print(f"Report: {report}" if report else "For figures, add --report FILE.html")


def _warn(warnings: Iterable[str]) -> None:
    _say(warnings, "warning: ", "yellow")


def _say(lines: Iterable[str], prefix: str = "", style: str | None = None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)  # users' text stays text
    for line in lines:
        console.print(prefix + line, style=style, soft_wrap=not console.is_terminal)
