"""Why a policy fails: what an inquiry found, in the user's own words."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rsrl.core.wording import joined, rough_percent, steps_in_words
from rsrl.draws.cases import Case
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.records import Episode
from rsrl.explain.config import CAUSES
from rsrl.explain.evidence import Evidence
from rsrl.explain.factors import Factor, factor_of, rates_in_words, strongest
from rsrl.explain.grouping import Group
from rsrl.explain.inquiry import Inquiry
from rsrl.explain.labels import action_labels
from rsrl.explain.paths import Band, find_band, last_steps
from rsrl.explain.reruns import Source
from rsrl.explain.shared_draws import SharedDraw
from rsrl.explain.variables import TRIGGER
from rsrl.sampling.intervals import Estimate, Interval

DESCRIBED = 3  # of a cause's sources, whose values its sentence gives


@dataclass(frozen=True, kw_only=True)
class Cause:
    """A kind of failure, told by the sources that it needs.

    A failure needs a source if it goes away when that source alone is drawn anew.

    Attributes:
        sentence: all that is known of it, in words.
        share: of all failures, with its 95% interval beside it.
        rate: the share of all episodes that fail this way.
        sources: their names, such as ``"kick (robot.py:43)"`` or ``"action_delay"``. The failures
            that no source explains are a cause with none.
        point_of_no_return: the steps before the failure from which most of these failures come,
            whatever is drawn afterwards. It is None if the budget did not reach to it.
        episodes: typical ones, for ``replay``.
        cases: typical ones again, as the draws that they need, for ``HardCases``.
        factor, band: what its figure on a page is drawn from.
    """

    sentence: str
    share: float
    share_interval: Interval
    rate: float
    sources: tuple[str, ...]
    point_of_no_return: int | None = None
    episodes: tuple[Episode, ...] = field(default=(), repr=False)
    cases: tuple[Case, ...] = field(default=(), repr=False, compare=False)
    factor: Factor | None = field(default=None, repr=False, compare=False)
    band: Band | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Explanation:
    """Why it fails. It is empty where failures are too few.

    Attributes:
        sentences: the findings in words: each cause's, and then what the failures have in common.
        draws: the standard normals that are unusual in the failures, strongest first. Only an
            audit that searched has them, and only those that the environment does not declare.
        band: how the observations leave their normal range.
        factors: the failure rate against each value that is drawn once an episode.
    """

    sentences: tuple[str, ...] = ()
    draws: tuple[SharedDraw, ...] = ()
    band: Band | None = field(default=None, compare=False)
    factors: tuple[Factor, ...] = field(default=(), compare=False, repr=False)


class Account:
    """Puts an inquiry into words.

    Args:
        rate: the audit's failure rate.
        record: gives the record of one of the inquiry's failures, by its row.
        pilot: Monte Carlo episodes with a trace, if the audit has searched.
    """

    def __init__(
        self,
        inquiry: Inquiry,
        rate: Estimate,
        record: Callable[[int], Episode],
        pilot: Episodes | None,
    ) -> None:
        self._inquiry, self._rate, self._record, self._pilot = inquiry, rate.value, record, pilot
        # The last episodes come after the experiments, and a heavy failure among them is untried.
        self._effective = rate.ess
        self._evidence: Evidence = inquiry.evidence
        self.causes = tuple(map(self._cause, inquiry.all_groups()))

    def explanation(self, draws: Sequence[SharedDraw]) -> Explanation:
        evidence, band = self._evidence, self._band(None)
        named = {name for cause in self.causes for name in cause.sources}
        found = [(x, self._factor(x, None)) for x in evidence.columns]
        factors = sorted(((evidence.chance(x), f) for x, f in found if f), key=lambda x: x[0])
        unnamed = [x for chance, x in factors if chance < CAUSES.false_alarm and x.is_steep]
        unnamed = [x for x in unnamed if x.source not in named]
        sentences = [cause.sentence for cause in self.causes]
        sentences += map(rates_in_words, unnamed[:DESCRIBED])
        # A cause without sources has told of the last states already.
        sentences += band.sentences(0 if named else 1) if band else ()
        observed = band.leading(len(evidence.labels)) if band and evidence.labels else None
        return Explanation(tuple(sentences), tuple(draws), observed, tuple(x for _, x in factors))

    def _cause(self, group: Group) -> Cause:
        sources = [self._evidence.sources[x] for x in group.sources]
        sources.sort(key=lambda x: x.name.startswith(TRIGGER))  # after what it triggers
        share, interval = self._inquiry.share(group, self._effective)
        unusual = [x for x in sources if x.once and self._stands_out(x, group)]
        sentences = [self._opening(group, sources)]
        sentences += self._values(sources[:DESCRIBED], group)
        sentences += self._timing(group)
        band = self._band(group)
        if not sources:
            said, band = self._last_steps(group, band)
            sentences += said
        return Cause(
            sentence=" ".join(sentences),
            share=share,
            share_interval=interval,
            rate=share * self._rate,
            sources=tuple(source.name for source in sources),
            point_of_no_return=self._inquiry.no_return.get(group.sources),
            episodes=tuple(map(self._record, self._typical(group))),
            cases=self._cases(group, sources),
            factor=self._factor(unusual[0], group) if unusual else None,
            band=band,
        )

    def _opening(self, group: Group, sources: list[Source]) -> str:
        inquiry, names = self._inquiry, joined([source.name for source in sources])
        share, (low, high) = inquiry.share(group, self._effective)
        if sources and len(self._evidence.sources) == 1:
            return f"All failures come from {names}, since nothing else is drawn."
        if not sources and not inquiry.groups:
            if inquiry.tried or len(self._evidence.sources) == 1:
                return "No one source stands out in the failures."
            if self._evidence.watched and not self._evidence.sources:
                return "Nothing is drawn, so every episode fails in the same way."
            return "No source stands out in the failures, and the budget was too small to try each."
        # A search may have missed a cause, and these shares know nothing of that.
        which = "failures" if self._pilot is None else "the failures found"
        size = (
            f"{rough_percent(share)} of {which} (95% interval {rough_percent(low)} to "
            f"{rough_percent(high)}), or {rough_percent(share * self._rate)} of episodes,"
        )
        if not sources:
            return f"{size} have no one source that stands out."
        return f"{size} need {names}{' together' * (len(sources) > 1)}."

    def _values(self, sources: list[Source], group: Group) -> Iterator[str]:
        """What the sources draw in these failures, and then the failure rate against that."""
        clauses, factors = [], []
        names = [x.name.rpartition(" (")[0] or x.name for x in sources]
        for source, name in zip(sources, names, strict=True):
            if name.startswith(TRIGGER) and name.removeprefix(TRIGGER) in names:
                continue  # what it triggers says when
            if not source.once:
                clauses.append(self._evidence.scan(source, group.rows).in_words(name))
            elif self._stands_out(source, group):
                contrasts = self._evidence.contrasts(source, group.rows)
                factors.append(factor := self._factor(source, group))
                if not (factor and factor.by_value):
                    clauses.append(contrasts[strongest(contrasts)[0]].in_words())
        if any(clauses):
            yield f"In these failures, {'; '.join(filter(None, clauses))}."
        yield from map(rates_in_words, filter(None, factors))

    def _timing(self, group: Group) -> Iterator[str]:
        ends = self._evidence.failures.ends[group.rows]
        first, middle, last = np.quantile(ends, [0.1, 0.5, 0.9], method="nearest").tolist()
        if self._evidence.allowance.runner.longest == 1:
            return
        when = f"between steps {first:,} and {last:,}" if first < last else f"at step {first:,}"
        lag = self._inquiry.no_return.get(group.sources)
        if self._inquiry.settled:
            fate = ", and are decided at the reset, since nothing is drawn after it"
        elif lag is None:
            fate = ""
        elif lag >= middle:
            fate = ", and are certain from the start, whatever is drawn in the steps"
        elif lag:
            fate = f", and are past the point of no return about {steps_in_words(lag)} before"
        else:
            fate = ", and are not certain until the failing step itself"
        yield f"Most come {when}{fate}."

    def _last_steps(self, group: Group, band: Band | None) -> tuple[list[str], Band | None]:
        """What is known of failures that no source explains; and the band, to show the same."""
        evidence, courses = self._evidence, self._evidence.courses(group.rows)
        states, actions = last_steps(
            courses, evidence.usual, evidence.labels, action_labels(evidence.env)
        )
        said = [f"One step before, {'; '.join(x.in_words() for x in states)}."] * bool(states)
        said += [f"In the last step, {x.in_words()}." for x in actions]
        if band:
            marked = (band.labels.index(x.label) for x in states if x.label in band.labels)
            band = replace(band, marked=tuple(marked))
        return said, band

    def _stands_out(self, source: Source, group: Group) -> bool:
        return self._evidence.chance(source, group.rows) < CAUSES.confirming

    def _factor(self, source: Source, group: Group | None) -> Factor | None:
        """The rate of all failures, against the source's value that marks this group most."""
        if not (contrasts := self._evidence.contrasts(source, group and group.rows)):
            return None
        chosen = self._evidence.contrasts(source)[strongest(contrasts)[0]]
        return factor_of(source.name, chosen, self._rate)

    def _band(self, group: Group | None) -> Band | None:
        evidence = self._evidence
        courses = evidence.courses(group and group.rows)
        return find_band(courses, evidence.usual, evidence.labels, self._pilot)

    def _cases(self, group: Group, sources: list[Source]) -> tuple[Case, ...]:
        """Its first failures, which are drawn by weight. Without sources, they hold the reset."""
        failures, found, room = self._evidence.failures, list[Case](), CAUSES.held
        held = sources or [x for x in self._evidence.sources if x.once]
        for row in group.rows[~np.isin(group.rows, failures.unrecorded(group.rows))].tolist():
            case = failures.case(row, held)
            if not case.size or room <= 0 or len(found) == CAUSES.cases:
                break
            found.append(case)
            room -= case.size
        return tuple(found)

    def _typical(self, group: Group) -> list[int]:
        """Of its first failures, those that come nearest to the usual step."""
        rows, ends = group.rows[: CAUSES.members], self._evidence.failures.ends
        distances = np.abs(ends[rows] - np.median(ends[group.rows]))
        return rows[np.argsort(distances, kind="stable")][: CAUSES.typical].tolist()
