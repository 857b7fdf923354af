"""The commands that read tables. Each imports what it needs as it runs."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer()
_LAWS = "generalized_pareto, student_t, double_weibull, normal"


def _text(metavar: str, description: str, *names: str) -> object:
    return Option(*names, metavar=metavar, help=description)


Columns = Annotated[
    list[str] | None,
    _text("NAME", "A column's name or position, or an asset. Repeat it for several.", "--column"),
]
Start = Annotated[str | None, _text("DATE", "The first date to use, as 2015-01-31 or 2015.")]
End = Annotated[str | None, _text("DATE", "The last date to use.")]
Weekly = Annotated[bool, Option("--weekly", help="Take returns from week to week.")]
Report = Annotated[Path | None, _text("FILE.html", "Also write a page with figures.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
Kind = Annotated[
    str | None,
    _text("WORD", "prices, returns, percent-returns, log-returns, rewards, losses or levels."),
]
DateColumn = Annotated[str | None, _text("NAME", "The column of dates, or none.")]
DateOrder = Annotated[str | None, _text("ORDER", "dmy, mdy or ymd.")]
NewestFirst = Annotated[
    bool, Option("--newest-first", help="The rows have no dates, and the top one is the newest.")
]
Decimal = Annotated[str | None, _text("MARK", "The decimal mark: point or comma.")]
Separator = Annotated[
    str | None, _text("MARK", "A character, or comma, semicolon, tab, bar, space or none.")
]
Header = Annotated[int | None, _text("LINE", "The line of column names; 0 if there is none.")]
Encoding = Annotated[str | None, _text("NAME", "The text's encoding, such as cp1250.")]
Sheet = Annotated[str | None, _text("NAME", "The sheet of an xlsx workbook.")]


@app.command()
def risk(
    context: typer.Context,
    file: Annotated[str, Argument(help="A table, an array, a log or its folder; - is stdin.")],
    rho: Annotated[
        list[float] | None,
        _text("R", "Tail mass: 0.01, the default, is the worst 1%. Repeat it for several."),
    ] = None,
    columns: Columns = None,
    start: Start = None,
    end: End = None,
    last: Annotated[int | None, _text("N", "Use only the newest N rows.")] = None,
    weekly: Weekly = False,
    log: Annotated[bool, Option("--log", help="Take log returns, not simple ones.")] = False,
    fit: Annotated[
        list[str] | None,
        _text("LAW", f"{_LAWS} or none. Default: all."),
    ] = None,
    report: Report = None,
    as_json: Json = False,
    kind: Kind = None,
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    newest_first: NewestFirst = False,
    decimal: Decimal = None,
    separator: Separator = None,
    header: Header = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Measure the tail of prices, returns or a training log.

    The flags from --kind on override what is guessed about the file.
    """
    from rsrl.core.checks import InputError
    from rsrl.tables import read_series

    found = read_series(file, **_format(context))  # first, since SciPy would delay a refusal
    from rsrl.cli import finance_printing as printing
    from rsrl.finance.series import select
    from rsrl.finance.series_risk import FAMILIES, series_risk

    printing.check_report(report, [file])
    if fit and "none" in fit and len(set(fit)) > 1:
        raise InputError("--fit none cannot go with a distribution; keep one or the other")
    families = [law for law in dict.fromkeys(fit or FAMILIES) if law != "none"]
    risks = [
        series_risk(select(series, start, end, last), rho or [0.01], families, weekly, log)
        for series in found
    ]
    if report:
        from rsrl.reports.finance import risk_page

        printing.save_report(report, risk_page(risks))
    printing.show_risks(risks, as_json)
    printing.point_to(report, as_json)


@app.command()
def portfolio(
    context: typer.Context,
    files: Annotated[
        list[str], Argument(help="A file for each asset, named after it, or one table of them all.")
    ],
    rho: Annotated[float, _text("R", "Tail mass: 0.05 is the worst 5%.")] = 0.05,
    columns: Columns = None,
    start: Start = None,
    end: End = None,
    weekly: Weekly = False,
    max_weight: Annotated[float, _text("W", "The most that one asset may hold.")] = 1.0,
    target_return: Annotated[
        float | None, _text("R", "The least mean return of one period: 0.001 is 0.1% a day.")
    ] = None,
    method: Annotated[str, _text("NAME", "lp, which is exact, or spsa.")] = "lp",
    seed: Annotated[int | None, _text("S", "Fixes the draws of --method spsa.")] = None,
    train: Annotated[
        int | None, _text("N", "Periods before the walk-forward test. Default: a third.")
    ] = None,
    refit: Annotated[
        int | None, _text("N", "Periods between its fits. Default: enough for 20 fits.")
    ] = None,
    report: Report = None,
    as_json: Json = False,
    kind: Kind = None,
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    newest_first: NewestFirst = False,
    decimal: Decimal = None,
    separator: Separator = None,
    header: Header = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Find the long-only portfolio of least CVaR, and test it.

    The flags from --kind on override what is guessed about the files.
    """
    from rsrl.cli import finance_printing as printing
    from rsrl.finance.market import read_market
    from rsrl.finance.portfolio import study_portfolio

    printing.check_report(report, files)
    market = read_market(files, start, end, weekly=weekly, **_format(context))
    study = study_portfolio(market, rho, max_weight, target_return, method, seed, train, refit)
    if report:
        from rsrl.reports.finance import portfolio_page

        printing.save_report(report, portfolio_page(study))
    printing.show_portfolio(study, as_json)
    printing.point_to(report, as_json)


def _format(context: typer.Context) -> dict[str, object]:
    """The flags that both commands share, which are named as the fields of `Format`."""
    from rsrl.tables.format import Format

    given = {field.name: context.params[field.name] for field in fields(Format)}
    return {name: value for name, value in given.items() if value is not None}
