"""The parts of a page that any evaluation has."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from rsrl.agents import Evaluation
from rsrl.core.checks import Info, InputError
from rsrl.core.files import write_atomically
from rsrl.core.wording import number, percent, sentence
from rsrl.reports.causes import cause_sections
from rsrl.reports.figures import return_distribution
from rsrl.reports.page import Code, Section, Verdict, render
from rsrl.studies import verdict as words
from rsrl.studies.replays import worst_episodes

HEADER = ("", "value", "95% interval")


def write_page(result: Evaluation, path: str | os.PathLike[str]) -> Path:
    """The page of an evaluation that was made in Python."""
    if (path := Path(path)).suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"a report takes the name of a page, as in audit.html, got '{path}'")
    calls = [
        f"rsrl.replay(policy, env, result.failures[{result.failures.index(x)}])"
        if x.failed
        else f"rsrl.replay(policy, env, result.worst[{result.worst.index(x)}])"
        for x in worst_episodes(result)
    ]
    typical = [
        f"rsrl.replay(policy, env, result.causes[{i}].episodes[0])"
        for i in range(len(result.causes))
    ]
    sections = [
        opening(result, result.warnings, [*words.figure_rows(result), *words.metric_rows(result)]),
        *cause_sections(result, typical),
        endings(result),
        worst(result, calls, " Pass the same failure argument as the audit had."),
        returns(result),
        origin(result, words.origin()),
    ]
    write_atomically(path, render("Audit of a policy", sections))
    return path


def opening(
    result: Evaluation, warnings: Sequence[str], rows: Sequence[words.Row], more: Sequence[str] = ()
) -> Section:
    paragraphs = [Verdict(words.verdict(result, len(warnings))), *more]
    return Section("", paragraphs, [sentence(text) for text in warnings], [HEADER, *rows])


def endings(result: Evaluation) -> Section:
    return Section("How the episodes ended", table=words.ending_rows(result))


def worst(result: Evaluation, commands: Sequence[str], advice: str = "") -> Section:
    steered = " A search found them, so they can be far rarer than the tail above."
    text = "Failures come first, each with the command that runs it again, step for step."
    if not result.failures:
        text = "Each has the command that runs it again, step for step."
    rows = [
        (number(episode.episode_return), "failed" if episode.failed else "no failure", Code(line))
        for episode, line in zip(worst_episodes(result), commands, strict=True)
    ]
    paragraphs = [text + advice + steered * (not words.is_monte_carlo(result))]
    return Section("The worst episodes", paragraphs, table=[("return", "", "replay"), *rows])


def replay_commands(result: Evaluation, folder: Path, flags: Sequence[str]) -> list[str]:
    count = len(worst_episodes(result))
    start = ["rsrl", "replay", str(folder), "--episode"]
    return [shlex.join([*start, str(i + 1), *flags]) for i in range(count)]


def cause_commands(result: Evaluation, folder: Path, flags: Sequence[str]) -> list[str]:
    start = ["rsrl", "replay", str(folder), "--cause"]
    return [shlex.join([*start, str(i + 1), *flags]) for i in range(len(result.causes))]


def returns(result: Evaluation) -> Section:
    text = (
        "A return is the sum of an episode's rewards. The scale is logarithmic, to show the tail."
    )
    if result.rho < 1:
        text += f" The worst {percent(result.rho)} are orange: VaR is their edge, CVaR their mean."
    text += " Each episode counts by its importance weight." * (result.sampling == "importance")
    return Section("Returns", [text], figure=return_distribution(result))


def origin(
    result: Evaluation,
    facts: Info,
    more: Sequence[tuple[str, str]] = (),
    before: Sequence[str] = (),
) -> Section:
    """How the page was made. ``facts`` are those of `rsrl.studies.verdict.origin`."""
    paragraphs = [*before, words.effort(result), *map(sentence, result.notes)]
    return Section("How this was measured", paragraphs, table=origin_rows(facts, more))


def origin_rows(facts: Info, more: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    versions = ", ".join(f"{name} {number}" for name, number in facts["versions"].items())
    rows = [("Date", facts["date"]), ("Command", Code(facts["command"])), *more]
    return [("", ""), *rows, ("Versions", versions)]
