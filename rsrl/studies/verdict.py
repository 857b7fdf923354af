"""An evaluation in words, the same in the terminal and on a page."""

import json
import math
import shlex
import sys
from datetime import UTC, datetime
from pathlib import Path

from rsrl.agents import Comparison, Evaluation
from rsrl.audit.summary import ENDINGS, backend_in_words
from rsrl.core.checks import Info
from rsrl.core.wording import number, percent
from rsrl.envs.endings import ONLY_DIVERGENCE
from rsrl.studies.folder import versions

Row = tuple[str, str, str]
_PEERS = ("torch", "stable_baselines3", "sb3_contrib", "onnxruntime", "Box2D")


def verdict(result: Evaluation, warnings: int | None = None) -> str:
    """The failure rate with its rule and its bound, the return, and whether there are warnings."""
    returns = f"The mean return is {number(result.mean)}"
    if result.rho < 1:
        returns += f", and {number(result.cvar)} in the worst {percent(result.rho)} of episodes"
    sentences = [*_failure_sentences(result), f"{returns}."]
    if result.uncounted:
        sentences.insert(0, f"The failure rate may be too low: {result.uncounted.split('; ')[0]}.")
    count = len(result.warnings) if warnings is None else warnings
    if count == 1:
        sentences.append("A warning casts doubt on these figures.")
    elif count > 1:
        sentences.append(f"{count} warnings cast doubt on these figures.")
    return " ".join(sentences)


def _failure_sentences(result: Evaluation) -> list[str]:
    rule, (_, high) = result.failure_rule, result.failure_interval
    if result.failure_rate:
        rate = (
            f"The policy's failure rate is {percent(result.failure_rate)} (95% interval "
            f"{rates(result.failure_interval)}), where a failure is counted when {rule}."
        )
    elif rule.startswith(ONLY_DIVERGENCE):
        return [f"Nothing counts as a failure{rule.removeprefix(ONLY_DIVERGENCE)}."]
    else:
        rate = (
            f"No failure was seen, and the failure rate's 95% interval ends at {percent(high)}, "
            f"where a failure is counted when {rule}."
        )
    bound = percent(result.failure_bound)
    if is_monte_carlo(result) and math.isclose(high, result.failure_bound):
        return [
            rate,
            "This comes from Monte Carlo episodes alone, so the interval's top is also the "
            f"failure bound, {bound}, which relies on no search.",
        ]
    return [
        rate,
        "That interval covers the ways to fail that the search found.",
        f"The failure bound is {bound}: the Monte Carlo episodes alone put the rate under that, "
        "even if the search missed some.",
    ]


def is_monte_carlo(result: Evaluation) -> bool:
    """Whether the figures come from episodes that were neither steered nor split."""
    return result.sampling == result.failure_sampling == "plain"


def sampling_in_words(name: str) -> str:
    """A value of ``sampling`` or ``sampler``, as a reader knows it."""
    return name.replace("plain", "Monte Carlo")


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
    return [
        *rows,
        ("Failure rate", percent(result.failure_rate), rates(result.failure_interval)),
        ("Failure bound, from Monte Carlo alone", percent(result.failure_bound), ""),
    ]


def ending_rows(result: Evaluation) -> list[Row]:
    """How the Monte Carlo episodes ended, under a header."""
    total = sum(result.endings.values())
    rows = [(ENDINGS[name], f"{n:,}", percent(n / total)) for name, n in result.endings.items()]
    return [("Monte Carlo episodes that", "count", "share"), *rows]


def metric_rows(result: Evaluation) -> list[Row]:
    return [(str(name), number(value), "") for name, value in result.metrics.items()]


def effort(result: Evaluation) -> str:
    """How the figures were measured."""
    return (
        f"The test ran {result.calls:,} episodes and {result.steps:,} steps, with "
        f"{sampling_in_words(result.sampling)} sampling for the return; failures were found by "
        f"{sampling_in_words(result.sampler)}."
        + " It stopped once the rate was as precise as asked." * (result.stopped == "precision")
        + f" {backend_in_words(result)}".rstrip()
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


def comparison_summary(paired: Comparison, other: str) -> Info:
    """As JSON data. ``other`` describes the first policy."""
    figures = {x: vars(getattr(paired, x)) for x in ("mean", "cvar", "failure_rate")}
    whole = {
        "policy": other,
        **figures,
        "episodes": paired.calls,
        "warnings": pairing_warnings(paired),
    }
    return finite_json(whole)


def finite_json(data: Info) -> Info:
    """With null for infinity and NaN, which JSON lacks."""
    return Info(json.loads(json.dumps(data), parse_constant=lambda _: None))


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
