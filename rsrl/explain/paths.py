"""Where observations, actions and the fields of ``info`` go on the way to a failure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from rsrl.core.checks import Array
from rsrl.core.wording import sentence, steps_in_words
from rsrl.episodes.outcomes import Episodes
from rsrl.explain.config import CAUSES
from rsrl.explain.evidence import Course
from rsrl.explain.factors import Contrast
from rsrl.explain.labels import Label

BAND = 0.01, 0.99  # the quantiles of normal running
PATH_STEPS = 200
NAMED = 3  # values in the sentences
MOMENTS = 4  # of each ordinary episode, that the last states are set beside
INFO = "info["
ALIKE = 0.95  # the correlation from which two values tell the same
UNUSUAL = 2.5  # in deviations of a rank test


@dataclass(frozen=True, eq=False)
class Band:
    """Flat observations, without ``ObservationNoise``: in normal running, and before failures.

    Attributes:
        low, high: between these lie 98% of each value in episodes that do not fail.
        paths: (failures, steps, values), up to the failing step; NaN before an episode began.
            The failures are drawn by their weights.
        labels: the name and the unit of each value.
        marked: the values to show, in place of those that leave the band.
    """

    low: Array
    high: Array
    paths: Array
    labels: tuple[Label, ...] = ()
    marked: tuple[int, ...] = ()

    def leading(self, count: int) -> "Band":
        """With only its first values."""
        low, high, labels = self.low[:count], self.high[:count], self.labels[:count]
        return replace(self, low=low, high=high, paths=self.paths[..., :count], labels=labels)

    def stays(self) -> Array:
        """For each failure and value, the steps outside, without a break, up to the failure."""
        outside = (self.paths < self.low) | (self.paths > self.high)
        return np.cumprod(outside[:, ::-1], axis=1).sum(axis=1)

    def telling(self) -> list[int]:
        """The values that are outside at most failures, the earliest to leave first."""
        if self.marked:
            return list(self.marked)
        stays = self.stays()
        order = np.argsort(-np.median(stays, axis=0), kind="stable").tolist()
        # A field of `info` that leaves only at the failing step usually just reports the failure.
        least = [x.name.startswith(INFO) for x in self.labels]
        outside = [j for j in order if np.mean(stays[:, j] > least[j]) > 0.5]
        return _distinct(outside, np.vstack(list(self.paths)))

    def sentences(self, least_lead: int = 0) -> Iterator[str]:
        """For the values that leave at least so many steps before the failure."""
        stays = self.stays()
        for j in self.telling():
            label, out = self.labels[j], stays[:, j] > 0
            ups = (self.paths[:, -1, j] > self.high[j]).sum() / out.sum()
            way = "rises above" if ups > 0.9 else "falls below" if ups < 0.1 else "leaves"
            lead = int(np.median(stays[out, j])) - 1
            if lead < least_lead:
                continue
            when = f"about {steps_in_words(lead)} before" if lead else "at the failing step"
            leaves = f"{way} its normal band ({label.span(self.low[j], self.high[j])})"
            if label.words:
                leaves = f"becomes {label.number(self.paths[out, -1, j][0])}"
            text = f"{label.name} {leaves} {when}, in {out.sum()} of {len(out)} failures replayed."
            yield sentence(text) if " " in label.name else text  # a key keeps its own letters


def find_band(
    failures: Sequence[Course], usual: Sequence[Course], labels: list[Label], pilot: Episodes | None
) -> Band | None:
    """Of the observations, and then of ``info``. A traced ``pilot`` knows more ordinary states."""
    failures, fields = [x for x in failures if x.end], _numeric_fields([*failures, *usual])
    if len(usual) < CAUSES.fewest:
        usual, fields = [], []
    normal = [_values(course, fields) for course in usual]
    if not failures or not (labels or fields) or not (normal or pilot):
        return None
    ends = np.full((2, len(labels) + len(fields)), np.nan)
    if normal:
        ends[:] = np.nanquantile(np.vstack(normal), BAND, axis=0)
    if pilot and (sound := ~pilot.failed[pilot.trace.roots]).any():
        ends[:, : len(labels)] = np.quantile(pilot.trace.states[sound, : len(labels)], BAND, axis=0)
    length = min(max(course.end for course in failures) + 1, PATH_STEPS)
    paths = np.full((len(failures), length, ends.shape[1]), np.nan)
    for path, course in zip(paths, failures, strict=True):
        path[-course.end - 1 :] = _values(course, fields)[-length:]
    return Band(ends[0], ends[1], paths, (*labels, *map(_info_label, fields)))


def last_steps(
    failures: Sequence[Course], usual: Sequence[Course], labels: list[Label], actions: list[Label]
) -> tuple[list[Contrast], list[Contrast]]:
    """The most unusual values of the states from which they failed, and of their last actions."""
    failures = [x for x in failures if x.end]
    if len(failures) < 2:
        return [], []
    fields, last = _numeric_fields([*failures, *usual]), [(x, x.end - 1) for x in failures]
    # Where every episode fails, their own earlier steps are all that is ordinary.
    others = [
        (x, x.end * k // (MOMENTS + 1)) for x in usual or failures for k in range(1, MOMENTS + 1)
    ]
    others = [(course, t) for course, t in others if course.end]

    def strongest(names: list[Label], rows: list[list[Array]]) -> list[Contrast]:
        own, normal = (np.array(x, float).reshape(len(x), len(names)) for x in rows)
        ones = np.ones(len(own))
        found = [Contrast.of(x, own[:, j], ones, normal[:, j]) for j, x in enumerate(names)]
        # Of near equals, one with a unit is named, or else a field of `info`, which is not scaled.
        plain = np.array([2 * bool(x.unit) + x.name.startswith(INFO) for x in names])
        strengths = np.array([contrast.strength for contrast in found]) * (1 + plain / 20)
        order = [j for j in np.argsort(-strengths, kind="stable").tolist() if strengths[j]]
        return [found[j] for j in _distinct(order, np.vstack([own, normal]))]

    names = [*labels, *map(_info_label, fields)]
    states = strongest(names, [[_values(x, fields)[t] for x, t in y] for y in (last, others)])
    # The strongest is given in any case, since the last state is all there is to go by.
    states = states[:1] + [x for x in states[1:] if x.strength > UNUSUAL]
    chosen = [[np.ravel(x.steps.actions[t]) for x, t in y] for y in (last, others)]
    numeric = all(x.dtype.kind in "biuf" and len(x) == len(actions) for y in chosen for x in y)
    return states, strongest(actions, chosen)[:1] if numeric else []


def _distinct(columns: list[int], values: Array) -> list[int]:
    """The first few of these columns, without any that only repeats an earlier one."""

    def alike(pair: Array) -> bool:
        known = pair[np.isfinite(pair).all(axis=1)]
        varies = len(known) > 2 and bool((known.std(axis=0) > 0).all())
        return varies and abs(np.corrcoef(known.T)[0, 1]) > ALIKE

    chosen: list[int] = []
    for j in columns:
        if len(chosen) < NAMED and not any(alike(values[:, [i, j]]) for i in chosen):
            chosen.append(j)
    return chosen


def _numeric_fields(courses: Sequence[Course]) -> list[str]:
    """Those that every episode's first ``info`` has. A flag tells nothing that failing does not."""
    firsts = [course.steps.infos[0] for course in courses if course.steps.infos]

    def is_number(value: object) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(value))  # type: ignore[call-overload]

    return (
        [key for key in firsts[0] if all(is_number(x.get(key)) for x in firsts)] if firsts else []
    )


def _values(course: Course, fields: list[str]) -> Array:
    """A row for the reset and for each step up to the end."""
    told = np.full((course.end + 1, len(fields)), np.nan)
    for row, info in zip(told[1:], course.steps.infos, strict=False):
        row[:] = [x if isinstance(x := info.get(key), Real) else np.nan for key in fields]
    return np.hstack([course.states[: course.end + 1], told])


def _info_label(field: str) -> Label:
    return Label(f'{INFO}"{field}"]')
