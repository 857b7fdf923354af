"""The tail of one series: the sample's own, and beside it those of fitted laws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rsrl.core.checks import Array, check_choice, check_rho
from rsrl.finance.series import WEEK, as_returns, period
from rsrl.risk import InputError, TailEstimate, fit_tail, sample_tail
from rsrl.risk.fitting.fit import PARETO, Tail
from rsrl.tables import Series
from rsrl.tables.format import OUTCOMES
from rsrl.tables.series import iso_date

FAMILIES = {
    PARETO: "generalised Pareto",
    "student_t": "Student t",
    "double_weibull": "double Weibull",
    "normal": "normal",
}
MAX_FITTED = 100_000  # values, drawn at random: more would slow the fits and hardly move them
MAX_VALUE = 1e150  # its square is still a float
MIN_TAIL = 20  # values in the tail: fewer cannot show clusters, or tell two CVaRs apart
INDEPENDENCE = "The 95% intervals assume independent values."


@dataclass(frozen=True)
class Level:
    """The estimates at one rho. A fit that cannot be made is the reason why."""

    sample: TailEstimate
    value_at_risk_interval: tuple[float, float]
    fits: dict[str, TailEstimate | str]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class SeriesRisk:
    """``values`` are losses, or if ``tail`` is the lower, what ``measure`` says."""

    series: Series
    measure: str
    values: Array
    dates: Array | None
    tail: Tail
    fitted: Array
    levels: list[Level]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def summaries(self) -> list[dict[str, object]]:
        """An entry of the command's JSON for each rho."""
        series, dates = self.series, self.series.dates
        return [
            {
                "name": series.name,
                "file": series.file,
                "column": series.column,
                "kind": series.kind,
                "start": None if dates is None else iso_date(dates[0]),
                "end": None if dates is None else iso_date(dates[-1]),
                "skipped": series.skipped,
                "n": len(self.values),
                "rho": level.sample.rho,
                "tail": self.tail,
                **_figures(level.sample),
                "value_at_risk_interval": list(map(_finite, level.value_at_risk_interval)),
                "fits": {family: _figures(fit) for family, fit in level.fits.items()},
                "notes": list(self.notes),
                "warnings": [*self.warnings, *level.warnings],
            }
            for level in self.levels
        ]


def series_risk(
    series: Series,
    rhos: Sequence[float],
    families: Sequence[str] = tuple(FAMILIES),
    weekly: bool = False,
    log: bool = False,
) -> SeriesRisk:
    """The tail at each rho. The loss is minus the return; the other kinds keep their units.

    Raises:
        InputError: a bad rho or family, or too few values.
    """
    for rho in rhos:
        check_rho(rho)
    for family in families:
        check_choice("--fit", family, [*FAMILIES, "none"])
    notes, warnings = series.notes, series.warnings
    if series.kind in OUTCOMES and not (weekly or log):
        values, dates = series.values, series.dates
        measure = series.kind
        warnings += () if series.kind == "levels" else _drift(values)
    else:
        returns = as_returns(series, weekly, log)
        values, dates = 0.0 - returns.values, returns.dates
        unit = "week" if weekly else period(series.dates)
        measure = f"losses in a {unit} (minus the {'log' if log else 'simple'} return)"
        if weekly and dates is None:
            notes += (f"with no dates, a week is {WEEK} rows",)
    if len(values) < 2:
        raise InputError(f"{series.file}: {series.name!r} gives one return, and two are needed")
    if not np.abs(values).max() < MAX_VALUE:
        raise InputError(f"{series.file}: {series.name!r} has values too large to square; mend it")
    tail: Tail = "lower" if series.kind in ("rewards", "levels") else "upper"
    fitted = values
    if len(values) > MAX_FITTED and families:
        fitted = np.random.default_rng(0).choice(values, MAX_FITTED, replace=False)
        notes += (f"the distributions are fitted to {MAX_FITTED:,} of the values, drawn at random",)
    levels = [_level(values, fitted, rho, tail, families) for rho in dict.fromkeys(rhos)]
    return SeriesRisk(series, measure, values, dates, tail, fitted, levels, notes, warnings)


def quantile_interval(losses: Array, rho: float) -> tuple[float, float]:
    """Two order statistics that hold VaR with probability at least 95%, whatever the law.

    The number of losses above VaR is Binomial(n, rho); the ranks are its 2.5% and 97.5% points.
    """
    n = len(losses)
    ranks = n - stats.binom.ppf([0.975, 0.025], n, rho).astype(int) + [0, 1]
    padded = np.concatenate([[-np.inf], losses, [np.inf]])
    low, high = np.partition(padded, ranks)[ranks]
    return float(low), float(high)


def mean_error(terms: Array) -> float:
    """The standard error of a mean of dependent terms, by the method of batch means.

    It is ``std(m) / sqrt(len(m))``, where ``m`` are the means of runs of ``sqrt(n)`` terms.
    """
    length = math.isqrt(len(terms))
    means = terms[: len(terms) // length * length].reshape(-1, length).mean(axis=1)
    return float(means.std(ddof=1) / math.sqrt(len(means)))


def _level(values: Array, fitted: Array, rho: float, tail: Tail, families: Sequence[str]) -> Level:
    sign = 1 if tail == "upper" else -1
    sample = sample_tail(values, rho, tail=tail)
    low, high = sorted(sign * end for end in quantile_interval(sign * values, rho))
    fits: dict[str, TailEstimate | str] = {}
    for family in families:
        try:
            fits[family] = fit_tail(fitted, rho, family, tail=tail)
        except InputError as error:
            fits[family] = str(error).partition(";")[0]
    excess = np.maximum(sign * (values - sample.value_at_risk), 0)
    return Level(sample, (low, high), fits, sample.warnings + _clusters(excess, rho))


def _clusters(excess: Array, rho: float) -> tuple[str, ...]:
    if len(excess) < MIN_TAIL**2 or np.count_nonzero(excess) < MIN_TAIL:
        return ()
    ratio = mean_error(excess) / (excess.std() / math.sqrt(len(excess)))
    if ratio < 1 + 3 / len(excess) ** 0.25:  # four standard errors of the ratio
        return ()
    return (
        f"at rho={rho:g} the worst values come in clusters, so the CVaR intervals should be about "
        f"{ratio:.1f} times as wide",
    )


def _drift(values: Array) -> tuple[str, ...]:
    """A training log mixes a bad early policy with a good late one."""
    if len(values) < 60:
        return ()
    early, late = values[: len(values) // 3], values[-(len(values) // 3) :]
    gap, spread = abs(late.mean() - early.mean()), math.sqrt(early.var() + late.var())
    if gap <= spread * max(4 / math.sqrt(len(early)), 0.25):
        return ()
    return (
        f"the mean moves from {early.mean():.4g} in the first third to {late.mean():.4g} in the "
        "last, so the tail mixes the two; for the recent part alone, pass --last N",
    )


def _figures(estimate: TailEstimate | str) -> dict[str, object]:
    if isinstance(estimate, str):
        estimate = TailEstimate(math.nan, math.nan, (math.nan, math.nan), 1, 0, 0, (estimate,))
    return {
        "value_at_risk": _finite(estimate.value_at_risk),
        "cvar": _finite(estimate.cvar),
        "cvar_interval": list(map(_finite, estimate.cvar_interval)),
        "warnings": list(estimate.warnings),
    }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
