"""The pages that set policies beside each other: a ranking, and a test in an audit's cases."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rsrl.core.checks import Info
from rsrl.core.files import write_together
from rsrl.core.wording import sentence
from rsrl.reports.evaluation import origin_rows
from rsrl.reports.figures import BLUE, GREY, PHONE, panels
from rsrl.reports.page import Section, Verdict, render
from rsrl.reports.sweep_layout import safe
from rsrl.sampling.intervals import Estimate
from rsrl.studies import rankings, retests
from rsrl.studies.audits import PAGE
from rsrl.studies.folder import as_json
from rsrl.studies.rankings import FIGURES, Ranked
from rsrl.studies.retests import Retests
from rsrl.studies.verdict import origin
from rsrl.studies.wording import environment_rows, notices


def write_page(found: Ranked | Retests, summary: Info, folder: Path) -> Path:
    """Write the page, with the figures as JSON beside it."""
    made = origin()
    if isinstance(found, Ranked):
        name, version, page = rankings.RECORD, rankings.FORMAT, _ranking_page(found, made)
    else:
        name, version, page = retests.RECORD, retests.FORMAT, _retest_page(found, made)
    record = summary | made | {"kind": f"rsrl {Path(name).stem}", "format": version}
    write_together({folder / name: as_json(record), folder / PAGE: page})
    return folder / PAGE


def _ranking_page(found: Ranked, made: Info) -> str:
    ranking, task = found.ranking, found.audit.task
    standings = ranking.standings
    by_rate = ranking.by == "failure_rate"
    figure = _intervals(
        [found.name(x) for x in standings],
        [x.failure_rate if by_rate else x.cvar for x in standings],
        [x.dropped is None for x in standings],
        FIGURES[ranking.by],
    )
    described = [
        (found.name(x), list(found.policies.values())[x.place].description) for x in standings
    ]
    sections = [
        _opening(found, notices(task)),
        Section("", ["A blue policy may be the best. The bars are 95% intervals."], figure=figure),
        _origin(found, made, [*described, *environment_rows(task)]),
    ]
    return render(f"Ranking of {len(standings)} policies on {task.name}", sections)


def _retest_page(found: Retests, made: Info) -> str:
    audit = found.audit
    assert audit.against
    rows = [
        ("New policy", audit.policy.description),
        ("Old policy", audit.against.description),
        ("Cases", str(found.folder)),
        *environment_rows(audit.task),
    ]
    title = f"{Path(audit.source).name} in the cases of {found.folder.resolve().name}"
    return render(title, [_opening(found, notices(audit.task)), _origin(found, made, rows)])


def _opening(found: Ranked | Retests, notes: Sequence[str]) -> Section:
    warnings = [*map(sentence, found.warnings()), *notes]
    return Section("", [Verdict(found.verdict())], warnings, found.rows())


def _origin(found: Ranked | Retests, made: Info, rows: Sequence[tuple[str, str]]) -> Section:
    return Section("How this was measured", found.notes(), table=origin_rows(made, rows))


def _intervals(names: list[str], figures: list[Estimate], marked: list[bool], label: str) -> Figure:
    figure, (ax,) = panels(1, 1, 0.9 + 0.28 * len(names), PHONE)
    for row, (estimate, blue) in enumerate(zip(figures, marked, strict=True)):
        colour = BLUE if blue else GREY
        ax.plot(estimate.interval, [row, row], color=colour)
        ax.plot(estimate.value, row, "o", color=colour)
    ax.set_yticks(np.arange(len(names)), [safe(name, 26) for name in names])
    ax.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    if label == FIGURES["failure_rate"]:
        tops = [x.interval[1] for x in figures]
        if max(tops) > 20 * min(tops):
            ax.set_xscale("log", nonpositive="clip")
        ax.xaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
    return figure
