"""The pages of ``rsrl risk`` and ``rsrl portfolio``."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from rsrl.finance import wording
from rsrl.finance.portfolio import Portfolio
from rsrl.finance.series import taken
from rsrl.finance.series_risk import INDEPENDENCE, SeriesRisk
from rsrl.reports.finance_figures import allocation, frontier, growth_and_drawdown, tail_plot
from rsrl.reports.page import Section, render


def risk_page(risks: Sequence[SeriesRisk]) -> str:
    introduction = (
        "VaR is where the worst share rho of the values begins, and CVaR is their mean. The "
        "sample's own figures come first; a fitted distribution can reach further, if it fits. "
        f"{INDEPENDENCE} A star marks a row that has a warning."
    )
    sections = [Section("", [introduction])]
    for risk in risks:
        sections += [
            Section(
                wording.risk_heading(risk),
                ["; ".join([taken(risk.series), *risk.notes]) + "."],
                risk.warnings,
                wording.risk_rows(risk),
                tail_plot(risk),
            ),
            Section("", warnings=wording.level_warnings(risk)),
        ]
    return _render(f"Tail risk of {Path(risks[0].series.file).name}", sections)


def portfolio_page(study: Portfolio) -> str:
    market, forward = study.market, study.forward
    sections = [
        Section("", [wording.portfolio_heading(study)], study.warnings),
        Section("Allocation", table=wording.weight_rows(study), figure=allocation(study)),
        Section(
            "In sample",
            [f"The weights were fitted to this history, so it flatters them. {INDEPENDENCE}"],
            table=wording.record_rows("in sample", study, study.chosen, study.equal),
            figure=growth_and_drawdown(study.chosen, study.equal, market.dates, "In sample"),
        ),
        Section(
            "Efficient frontier",
            ["The least CVaR for each mean return. Past means say little of future ones."],
            figure=frontier(study),
        ),
    ]
    if forward:
        dates = None if market.dates is None else market.dates[forward.train :]
        sections.append(
            Section(
                "Walk-forward test",
                [wording.forward_text(study, forward)],
                table=wording.record_rows("out of sample", study, forward.chosen, forward.equal),
                figure=growth_and_drawdown(forward.chosen, forward.equal, dates, "Out of sample"),
            )
        )
    sections.append(Section("Data", [*map(taken, market.sources), *market.notes]))
    return _render("Minimum-CVaR portfolio", sections)


def _render(title: str, sections: Sequence[Section]) -> str:
    with warnings.catch_warnings():  # the tables show a name that the figures' font cannot
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return render(title, sections)
