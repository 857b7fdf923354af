"""An evaluation in words, the same in the terminal and on a page."""

import shlex
import sys
from datetime import UTC, datetime
from pathlib import Path

from rsrl.agents import Comparison, Evaluation
from rsrl.audit.summary import backend_in_words
from rsrl.core.checks import Info
from rsrl.core.wording import number, percent
from rsrl.envs.failure import ONLY_DIVERGENCE
from rsrl.studies.folder import versions

Row = tuple[str, str, str]
_PEERS = ("torch", "stable_baselines3", "sb3_contrib", "onnxruntime", "Box2D")


def verdict(result: Evaluation, warnings: int | None = None) -> str:
    """One sentence: the rule, the failure rate with its interval, the tail, and any doubt."""
    rule, (_, high) = result.failure_rule, result.failure_interval
    if result.failure_rate:
        rate = (
            f"The policy's failure rate is {percent(result.failure_rate)} (95% interval "
            f"{rates(result.failure_interval)}), where a failure is counted when {rule}"
        )
    elif rule.startswith(ONLY_DIVERGENCE):
        rate = f"Nothing counts as a failure{rule.removeprefix(ONLY_DIVERGENCE)}"
    else:
        rate = (
            f"No failure was seen, which puts the failure rate under {percent(high)} (the end of "
            f"its 95% interval), where a failure is counted when {rule}"
        )
    tail = f"its mean return is {number(result.mean)}"
    if result.rho < 1:
        tail += f", and {number(result.cvar)} in the worst {percent(result.rho)} of episodes"
    count = len(result.warnings) if warnings is None else warnings
    trust = "no check casts doubt on these figures"
    if count:
        trust = (
            f"{count} warnings cast doubt on this" if count > 1 else "a warning casts doubt on this"
        )
    return f"{rate}; {tail}; {trust}."


def rates(interval: tuple[float, float]) -> str:
    return " to ".join(map(percent, interval))


def numbers(interval: tuple[float, float]) -> str:
    return " to ".join(map(number, interval))


def figure_rows(result: Evaluation) -> list[Row]:
    """Each figure's name, its value, and its 95% interval where it has one."""
    rows = [("Mean return", number(result.mean), numbers(result.mean_interval))]
    if result.rho < 1:
        worst = percent(result.rho)
        rows += [
            (f"VaR: the worst {worst} lie below", number(result.value_at_risk), ""),
            (
                f"CVaR: the worst {worst} average",
                number(result.cvar),
                numbers(result.cvar_interval),
            ),
        ]
    return [*rows, ("Failure rate", percent(result.failure_rate), rates(result.failure_interval))]


def metric_rows(result: Evaluation) -> list[Row]:
    return [(str(name), number(value), "") for name, value in result.metrics.items()]


def effort(result: Evaluation) -> str:
    """How the figures were measured."""
    return (
        f"The test ran {result.calls:,} episodes and {result.steps:,} steps, with "
        f"{result.sampling} sampling for the return; failures were found by {result.sampler}."
        + " It stopped once the rate was as precise as asked." * (result.stopped == "precision")
        + f" {backend_in_words(result)}".rstrip()
    )


def passed(result: Evaluation, limit: float | None) -> bool | None:
    """Whether the failure rate's whole interval is under the limit, if there is one."""
    return None if limit is None else bool(result.failure_interval[1] < limit)


def gate(result: Evaluation, limit: float) -> str:
    """Whether the failure rate is shown to be under a limit, and if not, why not."""
    (low, high), asked = result.failure_interval, f"the limit of {percent(limit)}"
    if passed(result, limit):
        empty = result.failure_rule.startswith(ONLY_DIVERGENCE)
        but = " That says little, since nothing counts as a failure here." * empty
        return f"Passed: the failure rate's interval ends at {percent(high)}, under {asked}.{but}"
    if low > limit:
        return f"Not passed: the failure rate's interval begins at {percent(low)}, over {asked}."
    return (
        f"Not passed: the failure rate's interval reaches {percent(high)}, which is not under "
        f"{asked}. More episodes may settle it."
    )


def difference_rows(paired: Comparison) -> list[tuple[str, ...]]:
    """The second policy less the first, under a header."""
    figures = {"Mean return": (paired.mean, 1)}
    if paired.rho < 1:
        figures[f"CVaR: the worst {percent(paired.rho)} average"] = paired.cvar, 1
    figures["Failure rate, in percentage points"] = paired.failure_rate, -1
    rows: list[tuple[str, ...]] = [("", "this less the other", "95% interval", "this one is")]
    for name, (figure, good) in figures.items():
        unit, (low, high) = 1 if good > 0 else 100, figure.interval
        word = "better" if good * figure.difference > 0 else "worse"
        change = ("+" if figure.difference > 0 else "") + number(unit * figure.difference)
        shown = low > 0 or high < 0
        rows.append(
            (
                name,
                change,
                numbers((unit * low, unit * high)),
                word if shown else "not shown to differ",
            )
        )
    return rows


def pairing_warnings(paired: Comparison) -> list[str]:
    names = {"first policy:": "the other policy:", "second policy:": "this policy:"}
    warnings = list(paired.warnings)
    for old, new in names.items():
        warnings = [text.replace(old, new, text.startswith(old)) for text in warnings]
    return [f"in the comparison, {text}" for text in warnings]


def origin() -> Info:
    """The date, this process's command, and the versions of what it has loaded."""
    program = Path(sys.argv[0] if sys.argv else "")
    ours = program.name == "rsrl" or program.parts[-2:] == ("rsrl", "__main__.py")
    words = ["rsrl", *sys.argv[1:]] if ours else ["python", program.name]
    peers = {x: str(getattr(sys.modules[x], "__version__", "")) for x in _PEERS if x in sys.modules}
    return {
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "command": shlex.join(words),
        "versions": versions() | peers,
    }
