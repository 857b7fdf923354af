"""What a source that draws at each step does on the way to a failure.

Runs of 1, 4, 16 and 64 draws, and all of them, are scanned for the one that is least like the
source's usual draws. That tells one wild draw from a long drift.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from rsrl.core.checks import Array
from rsrl.core.wording import rough_percent, steps_in_words
from rsrl.explain.config import CAUSES
from rsrl.explain.factors import MIDDLE, Contrast, typical
from rsrl.explain.labels import YES_OR_NO, Label
from rsrl.explain.quantities import Series
from rsrl.explain.variables import TRIGGER

SPANS = 1, 4, 16, 64, 10**9
VECTOR = 3  # entries up to which a draw is one quantity with a size, as a force is


class Run(NamedTuple):
    """Successive draws of one entry.

    Attributes:
        score: the square of their standardised sum, less what so many looks give by luck.
        lead: the steps from the last of them to the failure.
        draw: the first of them, with all its entries.
    """

    score: float
    entry: int
    mean: float
    lead: int
    draw: Array


class Scan:
    """One source's draws up to some failures, beside its draws in episodes that did not fail."""

    def __init__(self, failures: Sequence[tuple[Series, int]], ordinary: Sequence[Series]) -> None:
        self._failures = [(_until(x, end), end) for x, end in failures if (x.steps <= end).any()]
        self._labels = self._failures[0][0].labels if self._failures else []
        alike = [x for x in ordinary if len(x.labels) == len(self._labels) or not len(x.steps)]
        self._failures = [x for x in self._failures if len(x[0].labels) == len(self._labels)]
        self._ordinary = alike if self._failures else []
        if not self._failures:
            return
        own = np.vstack([x.values for x, _ in self._failures])
        self._usual = np.vstack([own[:0], *(x.values for x in alike if len(x.steps))])
        pool = self._usual if len(self._usual) > 1 else own
        spread = np.where(
            pool.std(axis=0) > 0, pool.std(axis=0), np.vstack([pool, own]).std(axis=0)
        )
        self._centre, self._spread = pool.mean(axis=0), np.where(spread > 0, spread, np.inf)
        self._events = self._labels[0].words == YES_OR_NO
        rare = 2 * len(own) < sum(end for _, end in self._failures)  # it draws in few of the steps
        most = np.median([len(x.steps) for x, _ in self._failures])
        longer = [span for span in SPANS[1:-1] if 2 * span <= most] + [SPANS[-1]] * bool(most > 1)
        self._spans = [1] if rare else [1, *longer]

    def chance(self) -> float:
        """That ordinary episodes would look as unusual: anywhere, or in their last draws."""
        if not self._ordinary:
            return 1.0
        ends = [end for _, end in self._failures]
        others = [
            (_until(x, e), e)
            for x, e in zip(self._ordinary, ends * len(self._ordinary), strict=False)
        ]
        scores = [np.array([self._scores(*x) for x in kind]) for kind in (self._failures, others)]
        tests = (
            Contrast(Label(""), scores[0][:, k], np.ones(len(ends)), scores[1][:, k])
            for k in (0, 1)
        )
        return min(2 * float(ndtr(-max(test.deviates()[0] for test in tests))), 1.0)

    def in_words(self, name: str) -> str:
        """Empty if there is nothing to say. ``name`` is the source's, without its place."""
        if not self._failures or (self._labels[0].words and not self._events):
            return ""
        found = {span: [self._best(*x, span) for x in self._failures] for span in self._spans}
        span = max(found, key=lambda x: np.median([run.score for run in found[x]]))
        if span > 1 and self.chance() > CAUSES.confirming:
            return ""  # among so many runs, some would look unusual by luck
        runs = found[span]
        when = _before(int(np.median([run.lead for run in runs])))
        entry = int(np.bincount([run.entry for run in runs]).argmax())
        label, own = self._labels[entry], [run for run in runs if run.entry == entry]
        if span == 1 and not self._events and 1 < len(self._labels) <= VECTOR:
            return self._size_in_words(label._replace(name=name), runs, when)
        if 2 * len(own) < len(runs):
            return ""  # no entry is the usual one
        during = "up to the failure" if span == SPANS[-1] else f"over {span} draws that end {when}"
        if self._events and span == 1:
            return self._event_in_words(label, entry, own, when)
        if self._events:
            share = np.median([run.mean for run in own])
            return (
                f"{label.name} {_verb(label)} {rough_percent(share)} of the time {during}, "
                f"against {rough_percent(self._centre[entry])} usually"
            )
        means, centre = np.array([run.mean for run in own]), self._centre[entry]
        side = means >= centre if 2 * (means >= centre).sum() >= len(own) else means < centre
        amount = typical(label, *np.quantile(means[side], MIDDLE, method="nearest"))
        amount += ", or as far the other way," * bool(4 * (~side).sum() >= len(own))
        if span == 1:
            return (
                f"{label.name} reaches {amount} {when}{self._usually(label, self._usual[:, entry])}"
            )
        noise = 2 * self._spread[entry] / max(len(self._usual), 1) ** 0.5
        usual = label.amount(centre if abs(centre) > noise else 0)
        return f"{label.name} averages {amount} {during}, where its usual mean is {usual}"

    def _size_in_words(self, label: Label, runs: list[Run], when: str) -> str:
        sizes = np.linalg.norm([run.draw for run in runs], axis=1)
        amount = typical(label, *np.quantile(sizes, MIDDLE, method="nearest"))
        usually = self._usually(label, np.linalg.norm(self._usual, axis=1))
        return f"the size of {label.name} reaches {amount} {when}{usually}"

    def _event_in_words(self, label: Label, entry: int, runs: list[Run], when: str) -> str:
        rare = self._centre[entry] < 0.5
        if 2 * sum(run.mean == rare for run in runs) <= len(runs):
            return ""
        text = f"{label.name} {_verb(label) if rare else 'is false'} {when}"
        if not len(self._usual):
            return text
        share = np.mean(self._usual[:, entry] == rare)
        if not share:
            return f"{text}, and in none of {len(self._usual):,} ordinary draws"
        return f"{text}, as it does in {rough_percent(share)} of ordinary draws"

    @staticmethod
    def _usually(label: Label, values: Array) -> str:
        if len(values) < 2:
            return ""
        return f", where it is usually {label.span(*np.quantile(values, MIDDLE[::2]))}"

    def _scores(self, series: Series, end: int) -> tuple[float, float]:
        """Of its most unusual run, and of the most unusual among those that end it."""
        if not len(series.steps):
            return -np.inf, -np.inf
        z = (series.values - self._centre) / self._spread
        last = max((z[-span:].sum(axis=0) ** 2).max() / min(span, len(z)) for span in SPANS)
        return max(self._best(series, end, span).score for span in self._spans), float(last)

    def _best(self, series: Series, end: int, span: int) -> Run:
        span = min(span, len(series.steps))
        sums = np.cumsum(np.vstack([0 * self._centre, series.values]), axis=0)
        means = (sums[span:] - sums[:-span]) / span
        squares = np.round(span * ((means - self._centre) / self._spread) ** 2, 9)
        sized = span == 1 and not self._events and len(self._labels) <= VECTOR
        scores = squares.sum(axis=1) if sized else squares.max(axis=1)
        first = len(scores) - 1 - int(scores[::-1].argmax())  # of equal ones, the latest
        entry, looks = int(squares[first].argmax()), len(series.steps) / span * squares.shape[1]
        score, lead = (
            squares[first, entry] - 2 * np.log(looks),
            end - series.steps[first + span - 1],
        )
        return Run(float(score), entry, float(means[first, entry]), int(lead), series.values[first])


def _until(series: Series, end: int) -> Series:
    kept = (series.steps <= end) & np.isfinite(series.values).all(axis=1)
    return Series(series.labels, series.steps[kept], series.values[kept])


def _verb(event: Label) -> str:
    return "occurs" if event.name.startswith((TRIGGER, "a dropout")) else "is true"


def _before(lead: int) -> str:
    return f"about {steps_in_words(lead)} before the failure" if lead else "at the failing step"
