"""`rsrl audit` with several policies: which of them is best."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsrl.audit.progress import progress_display
from rsrl.audit.ranking import Ranking, Standing, rank
from rsrl.core.checks import Info, InputError, check_number
from rsrl.core.wording import joined, number, percent, short_names
from rsrl.policies.loading import Loaded
from rsrl.policies.loading.sources import final_model, models_in
from rsrl.studies import sources
from rsrl.studies.audits import Audit, Budget
from rsrl.studies.task import failure_rule
from rsrl.studies.verdict import numbers, rates

RECORD, FORMAT = "ranking.json", 1
FIGURES = {"failure_rate": "failure rate", "cvar": "CVaR"}


def candidates(named: Sequence[str]) -> list[str]:
    """The policies that these names stand for. A folder that is not one policy's holds several."""
    found = [x for name in named for x in list(map(str, _checkpoints(Path(name)))) or [name]]
    for name in found:
        if found.count(name) > 1:
            raise InputError(f"{name} is given twice; keep one")
    return found


def _checkpoints(folder: Path) -> list[Path]:
    if not folder.is_dir() or sources.is_run(folder) or final_model(folder):
        return []
    inner = (x for x in folder.iterdir() if x.is_dir() and (sources.is_run(x) or final_model(x)))
    found = models_in(folder) or [*folder.glob("*.npz"), *inner]
    return sorted(found, key=_in_natural_order) if len(found) > 1 else []


def _in_natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


@dataclass(frozen=True)
class Ranked:
    """What was found. ``audit`` is that of the first policy, and has the task of all."""

    audit: Audit
    policies: dict[str, Loaded]
    ranking: Ranking
    seconds: float

    def name(self, standing: Standing) -> str:
        return short_names(list(self.policies))[standing.place]

    def verdict(self) -> str:
        ranking, count = self.ranking, len(self.policies)
        first, *others = map(self.name, ranking.contenders)
        by = FIGURES[ranking.by]
        if not others:
            return (
                f"{first} is the best of the {count} policies, by its {by}. That holds with 95% "
                "confidence, and allows for having compared so many."
            )
        tied = f"The {count} policies" if len(others) + 1 == count else joined([first, *others])
        holds = "" if len(others) + 1 == count else " With 95% confidence, one of them is the best."
        return (
            f"{tied} cannot be told apart by their {by}.{holds} {first} did best here, which may "
            "be luck; more episodes may settle it."
        )

    def rows(self) -> list[tuple[str, ...]]:
        tail = f"CVaR, worst {percent(self.ranking.rho)}"
        rows = [
            (
                self.name(x),
                self._outcome(x),
                f"{percent(x.failure_rate.value)} ({rates(x.failure_rate.interval)})",
                f"{number(x.cvar.value)} ({numbers(x.cvar.interval)})",
                number(x.mean.value),
                f"{x.episodes:,}",
            )
            for x in self.ranking.standings
        ]
        return [("policy", "", "failure rate", tail, "mean return", "episodes"), *rows]

    def notes(self) -> list[str]:
        stopped = {"seconds": " It stopped at the time limit.", "interrupt": " Ctrl-C stopped it."}
        return [
            f"A failure is counted when {self.ranking.failure_rule}.",
            "All met the same episodes, and each one left the test once another was shown to be "
            f"better.{stopped.get(self.ranking.stopped, '')} The intervals are each policy's own "
            "95% ones. The leader's figures are a little flattering, since they made it the "
            "leader; audit it alone with another --seed, which also finds why it fails.",
        ]

    def warnings(self) -> list[str]:
        """Those of the policies that may be the best. A loser's only say that it ran little."""
        found: dict[str, list[str]] = {}
        for standing in self.ranking.contenders:
            for text in self._warnings(standing):
                found.setdefault(text, []).append(self.name(standing))
        return [*self.ranking.warnings, *(f"for {joined(x)}, {text}" for text, x in found.items())]

    def summary(self) -> Info:
        ranking, names = self.ranking, list(self.policies)
        listed = [
            {
                "policy": names[x.place],
                "mean": x.mean.value,
                "mean_interval": x.mean.interval,
                "value_at_risk": x.value_at_risk,
                "cvar": x.cvar.value,
                "cvar_interval": x.cvar.interval,
                "failure_rate": x.failure_rate.value,
                "failure_interval": x.failure_rate.interval,
                "failure_bound": x.failure_bound,
                "sampling": x.sampling,
                "episodes": x.episodes,
                "steps": x.steps,
                "dropped": x.dropped is not None,
                "warnings": self._warnings(x),
            }
            for x in ranking.standings
        ]
        return {
            "ranking": listed,
            "best": listed[0]["policy"] if len(ranking.contenders) == 1 else None,
            "ranked_by": ranking.by,
            "rho": ranking.rho,
            "failure_rule": ranking.failure_rule,
            "stopped": ranking.stopped,
            "episodes": sum(x.episodes for x in ranking.standings),
            "steps": sum(x.steps for x in ranking.standings),
            "seconds": round(self.seconds, 3),
            "warnings": self.warnings(),
        }

    def _warnings(self, standing: Standing) -> tuple[str, ...]:
        return list(self.policies.values())[standing.place].warnings + standing.warnings

    def _outcome(self, standing: Standing) -> str:
        if standing.dropped:
            return "worse"
        return "best" if len(self.ranking.contenders) == 1 else "may be best"


def measure(
    audit: Audit,
    policies: dict[str, Loaded],
    budget: Budget,
    workers: int | None,
    cluster: str | None,
) -> Ranked:
    task, start = audit.task, time.perf_counter()
    limits = budget.keywords(task)
    if budget.seconds is not None:
        check_number("seconds", budget.seconds, above=True)
    with progress_display() as show:
        ranking = rank(
            [loaded.policy for loaded in policies.values()],
            sources.env_maker(task, audit.policy),
            task.eval_rho or task.settings.rho,
            limits["episodes"],
            task.eval_seed,
            importance_sampling=task.eval_importance_sampling,
            deterministic=not audit.stochastic,
            workers=workers,
            failure=failure_rule(task),
            cluster=cluster,
            seconds=limits["seconds"],
            show=show,
        )
    return Ranked(audit, policies, ranking, time.perf_counter() - start)
