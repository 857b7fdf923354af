"""A stress test in words and as JSON, the same in the terminal and on its page."""

from pathlib import Path

from rsrl.core.checks import Info
from rsrl.core.wording import joined, percent
from rsrl.studies.audits import Audit
from rsrl.studies.stress.bisection import Limit
from rsrl.studies.stress.driver import Tolerances

RECORD, FORMAT = "stress.json", 1


def level_in_words(level: float | None) -> str:
    return "" if level is None else f"{level:g}"


def verdict(found: Tolerances) -> str:
    """The weakest point, and the limits that are not settled."""
    limit = percent(found.max_failure_rate)
    rule = f"A failure is counted when {found.failure_rule}."
    if all(x.breaks_at == x.range.low for x in found.limits):
        return (
            f"The policy fails in more than {limit} of episodes even at the low end of every "
            f"range, so it tolerates nothing. {rule} Audit it, or raise --max-failure-rate."
        )
    broken = [x for x in found.limits if x.breaks_at is not None]
    if broken:
        key, (tolerates, breaks_at) = broken[0].range.key, map(level_in_words, broken[0][1:3])
        opening = "The policy's weakest point is" if len(found.limits) > 1 else "The test varied"
        kept = f"it tolerates {tolerates}, and " if tolerates else "it "
        text = f"{opening} {key}: {kept}breaks at {breaks_at}."
    else:
        text = "No level that was tried was shown to break the policy."
    sentences = [text, f"A level is tolerated if fewer than {limit} of episodes fail at it.", rule]
    if unsettled := [x.range.key for x in found.limits if not x.settled]:
        sentences.append(f"The test could not settle the limit of {joined(unsettled)}.")
    return " ".join(sentences)


def limit_rows(found: Tolerances) -> list[tuple[str, str, str]]:
    """Weakest first, under a header."""
    return [("disturbance", "tolerates", "breaks at"), *map(_row, found.limits)]


def _row(limit: Limit) -> tuple[str, str, str]:
    tolerates, breaks_at = map(level_in_words, (limit.tolerates, limit.breaks_at))
    if limit.settled:
        return limit.range.key, tolerates or "nothing", breaks_at or "not in its range"
    return limit.range.key, tolerates or "not known", f"{breaks_at or 'not known'} (not settled)"


def warnings(found: Tolerances) -> list[str]:
    texts = list(found.warnings)
    texts += [f"at {x}, the simulator stopped with {error!r}" for x, error in found.errors.items()]
    if found.episodes and not any(x.failures for each in found.limits for x in each.levels):
        texts.append("no episode failed at any level; check that the rule counts what you mean")
    if not all(x.finished or x.settled for x in found.limits) and not found.interrupted:
        texts.append(
            "time ran out before every limit was settled; raise --seconds, or --vary fewer"
        )
    if flat := [x.range.key for x in found.limits if x.finished and not x.settled]:
        texts.append(
            f"some levels of {joined(flat)} stay undecided, as a level does whose failure rate is "
            "near the limit; audit one to learn its rate"
        )
    return texts


def summary(audit: Audit, found: Tolerances, folder: Path) -> Info:
    """As JSON data."""
    limits = [
        {
            "key": x.range.key,
            "tolerates": x.tolerates,
            "breaks_at": x.breaks_at,
            "settled": x.settled,
            "range": [x.range.low, x.range.high],
            "levels": [level._asdict() for level in x.levels],
        }
        for x in found.limits
    ]
    return {
        "run": str(folder),
        "policy": audit.policy.description,
        "max_failure_rate": found.max_failure_rate,
        "failure_rule": found.failure_rule,
        "limits": limits,
        "episodes": found.episodes,
        "seconds": round(found.seconds, 3),
        "warnings": warnings(found),
    }
