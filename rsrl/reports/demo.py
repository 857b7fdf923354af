"""The demo's page."""

import shlex
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from rsrl.core.files import write_atomically
from rsrl.core.wording import percent, sentence
from rsrl.reports.causes import cause_sections
from rsrl.reports.figures import BLUE, PHONE, RED, panels
from rsrl.reports.page import Code, Section, Verdict, render
from rsrl.reports.replay import cause_animations
from rsrl.studies.audits import PAGE
from rsrl.studies.demo import story as words
from rsrl.studies.demo.story import Story
from rsrl.studies.verdict import figure_rows


def write_page(story: Story, opengl: Callable[[], str | None]) -> Path:
    before, after = story.before, story.after
    animations = cause_animations(story.task, story.policy, before.causes, opengl)
    pairs = zip(figure_rows(before), figure_rows(after), strict=True)
    table = [("", "before", "after"), *((old[0], old[1], new[1]) for old, new in pairs)]
    verdict = (
        f"The policy failed in {percent(before.failure_rate)} of episodes, and after hardening in "
        f"{percent(after.failure_rate)}. {words.gain(before, after)}"
    )
    opening = [Verdict(verdict), words.SETTING]
    why, *causes = cause_sections(before, (), animations)
    sections = [
        Section("", opening, list(map(sentence, story.warnings)), figure=_rates(story)),
        Section("1. Audit it", [words.how_often(before)]),
        why._replace(title="2. See why it fails"),
        *(section._replace(minor=True) for section in causes),
        Section(
            "3. Harden it, and audit it again",
            [words.hardening(story.steps), words.how_often(after)],
            table=table,
        ),
        Section("4. Export it", [words.exported(story.folder)]),
        Section("Take the same steps yourself", table=_commands(story.folder)),
    ]
    write_atomically(
        page := story.folder / PAGE, render("From failing to fixed, with rsrl", sections)
    )
    return page


def _rates(story: Story) -> Figure:
    figure, (ax,) = panels(1, 1, 1.7, PHONE)
    results = story.before, story.after
    for row, (result, colour) in enumerate(zip(results, (RED, BLUE), strict=True)):
        rate, top = result.failure_rate, result.failure_interval[1]
        ax.barh(row, 100 * rate, 0.6, color=colour)
        ax.plot([100 * end for end in result.failure_interval], [row, row], color="black")
        label = percent(rate) if rate else f"none seen, and under {percent(top)}"
        ax.annotate(label, (100 * top, row), (6, 0), textcoords="offset points", va="center")
    ax.set_yticks([0, 1], ["before", "after"])
    right = 118 * max(result.failure_interval[1] for result in results)
    ax.set(xlabel="episodes that fail, %, with 95% intervals", xlim=(0, right), ylim=(1.6, -0.6))
    return figure


def _commands(folder: Path) -> list[tuple[str, str]]:
    policy, task, run, file = (
        shlex.quote(str(folder / name))
        for name in (words.POLICY, words.TASK, "again", "again.onnx")
    )
    commands = {
        "Audit": f"rsrl audit {policy} --env {task}",
        "Harden": f"rsrl train {task} --base {policy} --out {run}",
        "Audit again": f"rsrl audit {run} --against {policy}",
        "Export": f"rsrl export {run} --out {file}",
    }
    return [("", ""), *((name, Code(line)) for name, line in commands.items())]
