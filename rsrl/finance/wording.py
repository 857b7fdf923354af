"""A series' or a portfolio's figures in words, the same in the terminal and on the page."""

import math
from collections.abc import Callable

import numpy as np

from rsrl.core.wording import number
from rsrl.finance.backtest import Record, WalkForward
from rsrl.finance.portfolio import Portfolio
from rsrl.finance.series import period, span
from rsrl.finance.series_risk import FAMILIES, MIN_TAIL, SeriesRisk
from rsrl.tables.format import OUTCOMES, counted

Rows = list[tuple[str, ...]]
MIN_WEIGHT = 5e-5  # less is printed as 0.00%


def share(fraction: float) -> str:
    """
    >>> share(0.061322), share(0.1), share(-0.41), share(12.5)
    ('6.13%', '10.0%', '-41.0%', '1,250%')
    """
    value = 100 * fraction
    return f"{value:,.0f}%" if abs(value) >= 99.95 else f"{value:#.3g}%" if value else "0%"


def risk_heading(risk: SeriesRisk) -> str:
    return f"{risk.series.name}: the {risk.tail} tail of {len(risk.values):,} {risk.measure}"


def risk_rows(risk: SeriesRisk) -> Rows:
    def show(value: float) -> str:
        written = number if risk.series.kind in OUTCOMES else share
        return written(value) if math.isfinite(value) else str(value)

    def between(ends: tuple[float, float]) -> str:
        return " to ".join(map(show, ends))

    rows: Rows = [("rho", "from", "VaR", "CVaR")]
    for level in risk.levels:
        own, name = level.sample, "the sample" + " *" * bool(level.warnings)
        rows += [
            (f"{own.rho:g}", name, show(own.value_at_risk), show(own.cvar)),
            ("", "its interval", between(level.value_at_risk_interval), between(own.cvar_interval)),
        ]
        for family, fit in level.fits.items():
            if isinstance(fit, str):
                rows.append(("", f"{FAMILIES[family]} *", "no fit", ""))
            else:
                name = FAMILIES[family] + " *" * bool(fit.warnings)
                cvar = f"{show(fit.cvar)} ({between(fit.cvar_interval)})"
                rows.append(("", name, show(fit.value_at_risk), cvar))
    return rows


def level_warnings(risk: SeriesRisk) -> list[str]:
    """The warnings of the rows marked with a star; of a fit's, the first of each sort."""
    found: dict[str, str] = {}
    for level in risk.levels:
        found |= {text: text for text in level.warnings}
        for fit in level.fits.values():
            for text in [fit] if isinstance(fit, str) else fit.warnings:
                found.setdefault(text.partition(": at rho")[0], text)
    return list(dict.fromkeys(text.removesuffix("; try another family") for text in found.values()))


def portfolio_heading(study: Portfolio) -> str:
    market, unit = study.market, period(study.market.dates)
    limits = [f"no weight above {share(study.cap)}"] * (study.cap < 1)
    if study.target is not None:
        limits.append(f"a mean return of at least {share(study.target)} a {unit}")
    how = "a linear programme"
    if study.method == "spsa":
        how = f"SPSA (the linear programme's CVaR is {100 * study.least_cvar:.4g}%)"
    dates = "" if market.dates is None else f", {span(market.dates)}"
    return (
        f"The long-only portfolio of least CVaR at rho {study.rho:g}"
        f"{' with ' * bool(limits)}{' and '.join(limits)}, by {how}, on "
        f"{counted(len(market.returns), unit)}{dates}. It is rebalanced every {unit}, at no cost."
    )


def weight_rows(study: Portfolio) -> Rows:
    order = np.argsort(-study.weights, kind="stable")
    shown = [j for j in order if study.weights[j] >= MIN_WEIGHT or len(order) <= 12]
    rows: Rows = [(study.market.names[j], f"{study.weights[j]:.2%}") for j in shown]
    if rest := len(order) - len(shown):
        rows.append((counted(rest, "other"), "0.00%"))
    return [("asset", "weight"), *rows]


def record_rows(title: str, study: Portfolio, *records: Record) -> Rows:
    unit = period(study.market.dates)
    figures: dict[str, Callable[[Record], str]] = {
        f"CVaR of a {unit}'s loss": lambda r: share(r.tail.cvar),
        "its 95% interval": lambda r: " to ".join(map(share, r.tail.cvar_interval)),
        "VaR": lambda r: share(r.tail.value_at_risk),
        f"mean return a {unit}": lambda r: share(r.returns.mean()),
        "cumulative return": lambda r: share(math.expm1(min(r.log_wealth[-1], 700))),
        "largest drawdown": lambda r: share(r.drawdown.min()),
    }
    rows = [(name, *map(figure, records)) for name, figure in figures.items()]
    return [(title, "least CVaR", "equal weights"), *rows]


def forward_text(study: Portfolio, forward: WalkForward) -> str:
    unit, (gap, low, high) = period(study.market.dates), forward.difference
    verdict = "lower" if high < 0 else "higher" if low > 0 else "not clearly different"
    if forward.chosen.tail.ess < MIN_TAIL:
        verdict = "from too few losses to judge"
    return (
        f"Walking forward, the linear programme sees only the past: first {forward.train:,} "
        f"{unit}s, then again every {forward.refit:,}. On the {len(forward.chosen.returns):,} "
        f"unseen {unit}s, its CVaR less that of equal weights is {share(gap)} "
        f"({share(low)} to {share(high)}, allowing for clustered losses): {verdict}."
    )
