"""`rsrl audit NEW --cases AUDIT`: a new policy in the cases that an audit has kept."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rsrl.audit.retest import Retest, retest
from rsrl.core.checks import Info, InputError
from rsrl.core.wording import joined, percent, rough_percent
from rsrl.draws import cases
from rsrl.episodes.simulator import Simulator
from rsrl.studies import sources
from rsrl.studies.audits import Audit, audited_task
from rsrl.studies.replays import read_audit
from rsrl.studies.task import failure_rule
from rsrl.studies.verdict import rates

RECORD, FORMAT = "retest.json", 1
SHARE = 0.05  # of the audit's episodes, that each policy runs by default,
FEWEST, MOST = 20, 100  # within these numbers for each cause


@dataclass(frozen=True)
class Retests:
    """What was found. ``found`` has each cause with cases, by its number on the audit's page."""

    audit: Audit
    folder: Path
    causes: int
    found: dict[int, Retest]
    seconds: float

    @property
    def passed(self) -> bool:
        return all(x.verdict != "worse" for x in self.found.values())

    @property
    def fixed(self) -> bool:
        return sum(x.verdict == "fixed" for x in self.found.values()) == self.causes

    def verdict(self) -> str:
        if not self.passed:
            return f"The new policy fails more often than the old one in {self._named('worse')}."
        if self.fixed:
            return "The new policy has fixed every cause that the audit found."
        if fixed := self._named("fixed"):
            return f"The new policy has fixed {fixed}, but is not shown to have fixed the rest."
        if better := self._named("better"):
            return f"The new policy fails less often in {better}, but has fixed no cause."
        return "The new policy is not shown to fail less often than the old one in any cause."

    def rows(self) -> list[tuple[str, ...]]:
        rows = [
            (
                f"{number}. {joined(x.cause.sources) or 'no one source'}",
                rough_percent(x.cause.share),
                *(f"{percent(y.value)} ({rates(y.interval)})" for y in (x.old, x.new)),
                x.verdict,
            )
            for number, x in self.found.items()
        ]
        return [("cause", "of the failures", "old policy fails", "new policy fails", ""), *rows]

    def notes(self) -> list[str]:
        episodes = next(iter(self.found.values())).episodes
        return [
            f"Both policies met the same {episodes:,} episodes of each cause, and the intervals "
            "are 95% ones. A cause is fixed if the new policy is shown to fail less often in them, "
            "and fails at most a tenth as often.",
            "Cases only test the old policy's ways to fail. A full audit also looks for new ones.",
        ]

    def warnings(self) -> list[str]:
        found = list(self.audit.policy.warnings)
        found += [
            f"cause {number} has no cases, since its draws cannot be held, so it was not tested; "
            "compare the policies with --against alone"
            for number in range(1, self.causes + 1)
            if number not in self.found
        ]
        found += [
            f"the old policy never fails in the cases of cause {number}, so they test nothing; if "
            "it or the environment has changed since the audit, audit it again"
            for number, x in self.found.items()
            if not x.old.value
        ]
        if all(x.alike for x in self.found.values()):
            found.append(
                "both policies did exactly the same; if the audited policy's file has been "
                "overwritten, name a copy of the old one with --against"
            )
        return found

    def summary(self) -> Info:
        assert self.audit.against
        listed = [
            {
                "cause": number,
                "sources": x.cause.sources,
                "share": x.cause.share,
                "episodes": x.episodes,
                "old_failure_rate": x.old.value,
                "old_failure_interval": x.old.interval,
                "failure_rate": x.new.value,
                "failure_interval": x.new.interval,
                "verdict": x.verdict,
            }
            for number, x in self.found.items()
        ]
        return {
            "policy": self.audit.policy.description,
            "old_policy": self.audit.against.description,
            "cases": listed,
            "passed": self.passed,
            "fixed": self.fixed,
            "steps": sum(x.steps for x in self.found.values()),
            "seconds": round(self.seconds, 3),
            "warnings": self.warnings(),
        }

    def _named(self, verdict: str) -> str:
        numbers = [str(number) for number, x in self.found.items() if x.verdict == verdict]
        return f"cause{'s' * (len(numbers) > 1)} {joined(numbers)}" if numbers else ""


def prepare(
    source: str,
    folder: Path,
    env: str | None,
    changes: Info,
    trust: sources.Trust,
    against: str | None,
    stochastic: bool | None,
) -> Audit:
    """The new policy against the old. By default that, and the task, are the audit's own."""
    if not any(cause.cases for cause in cases.read(folder)):
        raise InputError(
            f"{folder} keeps no cases, since its audit met too few failures or could not hold "
            "their draws; audit with more episodes, or compare the policies with --against alone"
        )
    kept = read_audit(folder)
    if env is None:
        trust.check_task("audit", kept.task)
    if against is None:
        trust.check_policy("this audit's policy", kept.source)
    task = audited_task(source, kept.task if env is None else env, changes, trust)
    drawing = kept.stochastic if stochastic is None else stochastic
    return Audit.of(source, task, trust, against or kept.source, drawing)


def measure(
    audit: Audit, folder: Path, episodes: int | None, workers: int | None, cluster: str | None
) -> Retests:
    """``episodes`` are those of each policy, in all."""
    assert audit.against
    start, task, causes = time.perf_counter(), audit.task, cases.read(folder)
    tested = {number: x for number, x in enumerate(causes, start=1) if x.cases}
    usual = np.clip(SHARE * read_audit(folder).episodes / len(tested), FEWEST, MOST)
    options: Info = {"workers": workers, "failure": failure_rule(task), "cluster": cluster}
    found = retest(
        (audit.against.policy, audit.policy.policy),
        sources.env_maker(task, audit.policy),
        list(tested.values()),
        round(usual) if episodes is None else max(episodes // len(tested), 1),
        np.random.default_rng([task.eval_seed, len(causes)]),
        not audit.stochastic,
        partial(Simulator, measuring=True, **options),
    )
    by_number = dict(zip(tested, found, strict=True))
    return Retests(audit, folder, len(causes), by_number, time.perf_counter() - start)
