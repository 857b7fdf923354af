"""What an evaluation returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rsrl.core.checks import Array
from rsrl.core.display import Table, number, span
from rsrl.core.results import TailEstimate
from rsrl.episodes.records import Episode
from rsrl.explain.causes import Cause, Explanation
from rsrl.explain.drivers import Driver
from rsrl.sampling.intervals import Interval

ENDINGS = {
    "failed": "failed",
    "succeeded": "succeeded",
    "terminated": "terminated for another reason",
    "out_of_time": "ran out of time",
}


class Sample(NamedTuple):
    """The episodes behind an evaluation, worst first. A figure from them needs the weights.

    Only the first rows keep their scenario; with its seed, one replays exactly. The seed is -1
    where only an ``Episode`` can record the draws: if white noise was steered or split, or if
    resets differ in what they draw. So it is past 400,000 rows, where some of the best are merged.
    """

    returns: Array
    weights: Array
    failed: Array
    seeds: Array
    scenarios: Array


@dataclass(frozen=True, kw_only=True)
class Evaluation(TailEstimate):
    """The lower tail of a policy's return, in return units.

    ``calls`` counts all episodes run, and splitting as the whole ones that its steps add up to.

    Attributes:
        mean, failure_rate: over all episodes, with their 95% intervals beside them.
        failure_bound: the top of the 95% interval from the Monte Carlo episodes alone. The
            rate's own interval covers the ways to fail that the search found; this assumes nothing.
        steps: every environment step taken, the search's too.
        sampling: how the tail was found: ``"importance"`` or ``"plain"``.
        failure_sampling: how the failure rate was: either of those, or ``"splitting"``.
        sampler: in words, what most of the episodes were drawn by.
        failure_rule: what completes "A failure is counted when ...".
        endings: how many of the Monte Carlo episodes ``"failed"``, ``"succeeded"``,
            ``"terminated"`` for another reason, and ran ``"out_of_time"``.
        uncounted: in words, a kind of ending that the rule does not count and cannot tell from a
            failure. It is then the first warning too. Usually it is empty.
        stopped: by the ``"budget"``, ``"precision"``, ``"seconds"``, an ``"interrupt"``, or a
            ``"fault"`` of the simulator.
        notes: facts about the audit that are no reason for doubt.
        backend: what ran the episodes, from the fastest: ``"fused"``, ``"batched"``, ``"mujoco"``
            or ``"gymnasium"``. ``backend_reason`` says why no faster one did.
        metrics: the means of the environment's own figures, such as time in range.
        worst, failures: for ``replay``, the ten lowest returns met, among all episodes and among
            the failed. Under importance sampling they can be far rarer than ``rho``.
        drivers, failure_drivers: the parts of the scenario that are unusual in the tail, and in
            the failures, strongest first.
        causes: the kinds of failure, largest first, each told by the sources that it needs.
        explanation: why it fails: in words, by the draws, and by the observations.
        sample: the episodes themselves.
    """

    mean: float
    mean_interval: Interval
    failure_rate: float
    failure_interval: Interval
    steps: int
    sampling: str
    failure_sampling: str
    metrics: Mapping[str, float] = field(hash=False)
    worst: tuple[Episode, ...] = field(default=(), repr=False)
    failures: tuple[Episode, ...] = field(default=(), repr=False)
    drivers: tuple[Driver, ...] = field(default=(), repr=False)
    failure_drivers: tuple[Driver, ...] = field(default=(), repr=False)
    sample: Sample = field(repr=False, compare=False)
    sampler: str = "plain sampling"
    failure_rule: str = field(default="", repr=False)
    stopped: str = "budget"
    notes: tuple[str, ...] = ()
    explanation: Explanation = field(default=Explanation(), repr=False)
    failure_bound: float = 1.0
    endings: Mapping[str, int] = field(default_factory=dict, repr=False, hash=False)
    uncounted: str = field(default="", repr=False)
    backend: str = field(default="", repr=False, compare=False)
    backend_reason: str = field(default="", repr=False, compare=False)
    causes: tuple[Cause, ...] = field(default=(), repr=False)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page: the verdict, why it fails, and the worst episodes.

        Returns:
            The page's path.

        Raises:
            InputError: ``path`` does not name an ``.html`` file.
        """
        from rsrl.reports.evaluation import write_page  # the one import against the layers

        return write_page(self, path)

    def _tables(self) -> list[Table]:
        rows = [
            ["", "Estimate", "95% interval"],
            ["Mean return", number(self.mean), span(self.mean_interval)],
            [f"Value at risk at {self.rho:g}", number(self.value_at_risk), ""],
            [f"CVaR at {self.rho:g}", number(self.cvar), span(self.cvar_interval)],
            ["Failure rate", number(self.failure_rate), span(self.failure_interval)],
            ["Its bound from Monte Carlo alone", number(self.failure_bound), ""],
            *([str(name), number(value), ""] for name, value in self.metrics.items()),
        ]
        title = f"Evaluation: {self.calls:,} episodes, {self.sampling} sampling"
        title += ", failures by splitting" * (self.failure_sampling == "splitting")
        lines = [f"A failure is counted when {self.failure_rule}."] * bool(self.failure_rule)
        lines += filter(None, [endings_in_words(self)])
        lines += [*self.explanation.sentences, *(f"Note: {note}" for note in self.notes)]
        lines += filter(None, [backend_in_words(self)])
        tables = [Table(title, rows, self.warnings, lines)]
        for what, drivers in (("tail", self.drivers), ("failures", self.failure_drivers)):
            rows = [[str(x.name), f"{x.share:.0%}", f"{x.distance:.2f}"] for x in drivers]
            header = ["Part of the scenario", "Share", "Standard deviations"]
            tables += [Table(f"What drives the {what}", [header, *rows])] * bool(rows)
        return tables


def endings_in_words(result: Evaluation) -> str:
    """How the Monte Carlo episodes ended."""
    parts = [f"{count:,} {ENDINGS[name]}" for name, count in result.endings.items() if count]
    total = sum(result.endings.values())
    return f"Of {total:,} Monte Carlo episodes, {', '.join(parts)}." if parts else ""


def backend_in_words(result: Evaluation) -> str:
    """Which back end ran and why, unless it is the fastest."""
    reason = result.backend_reason
    return f"The {result.backend} back end ran, as {reason}." if reason else ""
