"""A stress test's ``report.html``."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rsrl.core.checks import Info
from rsrl.core.wording import percent, sentence
from rsrl.reports.evaluation import origin_rows
from rsrl.reports.figures import BLUE, GREY, PHONE, RED, as_text, panels
from rsrl.reports.page import Section, Verdict, render
from rsrl.studies.audits import Audit
from rsrl.studies.stress import wording as words
from rsrl.studies.stress.bisection import Limit
from rsrl.studies.stress.driver import Tolerances
from rsrl.studies.wording import environment_rows

MARKS = {"tolerated": (BLUE, "o"), "undecided": (GREY, "|"), "broken": (RED, "X")}
FIGURE = (
    "Each row is one disturbance, on a logarithmic scale from the low end of its range to the high "
    "end. A mark is a level that was tested. The weakest come first: those whose tolerated level "
    "is the smallest share of their range."
)
METHOD = (
    "One disturbance was varied at a time, and a higher level was taken to be harder. Each level "
    "ran Monte Carlo episodes until a sequential test showed its failure rate to be under the "
    "limit or over it. Such a verdict is wrong at most once in 40. A level stays undecided if its "
    "rate is too near the limit. To audit a level, pass it to rsrl audit as --set KEY=LEVEL."
)


def stress_page(audit: Audit, found: Tolerances, origin: Info) -> str:
    title = f"Stress test of {Path(audit.source).name or audit.source} on {audit.task.name}"
    return render(title, list(_sections(audit, found, origin)))


def _sections(audit: Audit, found: Tolerances, origin: Info) -> Iterator[Section]:
    warnings = list(map(sentence, words.warnings(found)))
    yield Section("", [Verdict(words.verdict(found))], warnings, words.limit_rows(found))
    yield Section("What it tolerates", [FIGURE], figure=tolerances(found.limits))
    for limit in found.limits:
        rows = [
            (
                words.level_in_words(x.level),
                f"{x.failures:,} of {x.episodes:,}",
                percent(x.failures / x.episodes),
                x.verdict,
            )
            for x in limit.levels
        ]
        about = [f"A level is {limit.range.meaning}."] * bool(limit.range.meaning)
        yield Section(limit.range.key, about, table=[("level", "failed", "rate", "verdict"), *rows])
    effort = f"The test ran {found.episodes:,} episodes in {found.seconds:,.0f} seconds."
    more = [("Policy", audit.policy.description), *environment_rows(audit.task)]
    yield Section("How this was measured", [METHOD, effort], table=origin_rows(origin, more))


def tolerances(limits: Sequence[Limit]) -> Figure:
    figure, axes = panels(len(limits), 1, 0.5 + 0.68 * len(limits), PHONE)
    for ax, limit in zip(axes, limits, strict=True):
        _row(ax, limit)
    marks = [Line2D([], [], color=c, marker=m, ls="", label=x) for x, (c, m) in MARKS.items()]
    figure.legend(handles=marks, loc="outside upper right", ncols=3, frameon=False)
    return figure


def _row(ax: Axes, limit: Limit) -> None:
    own, text = limit.range, words.level_in_words
    ax.set(xlim=(-0.03, 1.03), ylim=(-1, 1), yticks=[])
    ax.spines[:].set_visible(False)
    ax.grid(False)
    ax.plot([0, 1], [0, 0], color=GREY, lw=0.8)
    said = []
    for level, end, colour, verb in (
        (limit.tolerates, 0, BLUE, "tolerates"),
        (limit.breaks_at, 1, RED, "breaks at"),
    ):
        if level is not None:
            ax.plot(
                [own.place(level), end],
                [0, 0],
                color=colour,
                lw=9,
                alpha=0.3,
                solid_capstyle="butt",
            )
            said.append(f"{verb} {text(level)}")
    for each in limit.levels:
        colour, marker = MARKS[each.verdict]
        ax.plot(own.place(each.level), 0, color=colour, marker=marker, ms=6, clip_on=False)
    ax.set_xticks([0, 1], [text(own.low), text(own.high)], fontsize=8, color=GREY)
    ax.tick_params(length=0, pad=0)
    ax.set_title(
        as_text(f"{own.key}: {', '.join(said) or 'not settled'}"), loc="left", fontsize=10, pad=2
    )
