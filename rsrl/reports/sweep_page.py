"""A sweep's ``report.html``, and its figures as files."""

import warnings
from collections.abc import Iterator

from matplotlib.figure import Figure

from rsrl.core.checks import InputError
from rsrl.core.files import write_atomically
from rsrl.reports import sweep_figures as figures
from rsrl.reports.page import Section, Verdict, picture, render
from rsrl.reports.sweep_layout import Layout, lay_out
from rsrl.studies.glucose import FAST, NOTICE, REAL
from rsrl.studies.sweeps import Sweep, wording
from rsrl.studies.sweeps.plan import Plan, full_key
from rsrl.studies.sweeps.results import for_reading, label, text
from rsrl.studies.sweeps.summary import CURVE_SEEDS, Setting, bases_of, settings_of
from rsrl.studies.task import flat

MOST_ROWS = 500  # of a table
TITLES = {
    "failures": "Failures against the mean return",
    "settings": "By setting",
    "heat-map": "Heat map",
    "trade-off": "The mean against the tail",
    "safety": "What safety costs",
    "learning": "Learning",
    "movement": "Movement of the iterates",
}


def write_report(sweep: Sweep, plan: Plan) -> None:
    sweep = for_reading(sweep)
    for name in TITLES:
        for kind in ("png", "svg"):
            (sweep.folder / "figures" / f"{name}.{kind}").unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such text in full
        sections = [*_results(sweep, plan), *_runs(sweep), _task(plan)]
    name = plan.tasks[0].env if "name" in plan.keys else plan.tasks[0].name
    title = f"{name}: a sweep over {', '.join(plan.keys) or 'seeds'}"
    write_atomically(sweep.folder / "report.html", render(title, sections))


def _results(sweep: Sweep, plan: Plan) -> Iterator[Section]:
    settings, rho = settings_of(sweep), plan.tasks[0].eval_rho or 1
    notes = [NOTICE] * any(task.env in (FAST, REAL) for task in plan.tasks)
    notes += [f"{words[0].upper()}{words[1:]}." for words in wording.cautions(sweep)]
    if len(sweep.failed) == len(sweep.rows):
        yield Section("", warnings=notes)
        return
    held = "One trained agent is held fixed, and the seeds are those of its test. "
    method = (
        f"{held * bool(plan.agent)}Each figure is the interquartile mean over a setting's seeds. "
        "Its 95% interval joins a bootstrap over the seeds with the error of the test."
    )
    bases = bases_of(sweep)[:MOST_ROWS]
    table = wording.settings_table(settings[:MOST_ROWS], rho, bases)
    paragraphs = [
        *wording.failure_rules(sweep),
        wording.shared_test(sweep),
        method,
        *_cut(len(settings), "settings"),
    ]
    yield Section("", [Verdict(wording.verdict(settings, bases))], notes, table, wide=True)

    layout, sound = lay_out(settings), sum(bool(setting.rows) for setting in settings)
    if (drawn := len(layout.settings)) < sound:
        yield Section("", warnings=[f"The pictures hold {drawn} of the {sound:,} settings."])
    try:
        for name, words, figure in _figures(layout, bases, plan, rho):
            png = picture(figure)
            figure.set_layout_engine("none")  # it is laid out by now
            write_atomically(sweep.folder / "figures" / f"{name}.png", png)
            write_atomically(sweep.folder / "figures" / f"{name}.svg", picture(figure, "svg"))
            yield Section(TITLES[name], [words], figure=png)
    except InputError as error:  # a run's history was changed
        yield Section(TITLES["learning"], warnings=[str(error)])
    yield Section("How this was measured", paragraphs)


def _figures(
    layout: Layout, bases: list[Setting], plan: Plan, rho: float
) -> Iterator[tuple[str, str, Figure]]:
    names = wording.headings(rho)
    if not any(row["failure_rate"] for setting in layout.settings for row in setting.rows):
        del names["failure_rate"]
    if rho == 1:  # then CVaR is the mean
        del names["cvar"]
    dots = "Faint dots are single seeds."
    if any(row["failure_rate"] for setting in (*layout.settings, *bases) for row in setting.rows):
        words = f"Down and to the right is better. {dots}"
        yield (
            "failures",
            words,
            figures.trade_off(layout, bases, "failure_rate", wording.headings(rho)),
        )
    yield "settings", dots, figures.by_setting(layout, names)
    if len(layout.values) > 1:
        returns = {name: words for name, words in names.items() if name != "failure_rate"}
        maps = len(layout.groups(*list(layout.values)[:2]))
        words = "Brighter is better. The table above has the intervals."
        words += f" These are {figures.MOST_MAPS} of {maps} maps." * (maps > figures.MOST_MAPS)
        yield "heat-map", words, figures.heat_map(layout, returns)
    if rho < 1:
        words = f"Up and to the right is better. {dots}"
        yield "trade-off", words, figures.trade_off(layout, bases, "cvar", names)
    if "max_failure_rate" in layout.values:
        words = (
            "The mean against the failure rate that each run's test found. Dotted lines are the "
            f"limits, and a hollow mark is a rate of 0, drawn at the end of its interval. {dots}"
        )
        yield "safety", words, figures.cost_of_safety(layout)
    if not plan.trains:
        return
    axis = "iteration" if all(task.iterations for task in plan.tasks) else "steps"
    curves = {id(s): curve for s in layout.settings if (curve := s.curves(axis))}
    if curves:
        first = f"first {CURVE_SEEDS} " * (len(plan.seeds) > CURVE_SEEDS)
        bands = f"Bands are 95% bootstrap intervals over the {first}seeds."
        words = "The perturbed policies that training runs; they do worse than the agent itself."
        yield "learning", f"{words} {bands}", figures.training(layout, curves, "mean", axis)
        words = "How far one iteration moves the parameters."
        yield "movement", f"{words} {bands}", figures.training(layout, curves, "movement", axis)


def _runs(sweep: Sweep) -> Iterator[Section]:
    if failed := sweep.failed:
        rows = [
            (label({key: row[key] for key in (*sweep.keys, "seed")}), row["error"])
            for row in failed[:MOST_ROWS]
        ]
        words = "The folder of each has the traceback, in error.txt."
        yield Section(
            "Failed runs", [words, *_cut(len(failed), "runs")], table=[("run", "error"), *rows]
        )
    sound = [row for row in sweep.rows if not row["error"]]
    if not sound:
        return
    notes: dict[str, int] = {}
    headings = wording.headings(sound[0]["eval_rho"]).values()
    trained = any(row["trained_steps"] for row in sound)
    table = [[*sweep.keys, "seed", *headings, *["tail trained on"] * trained, "warnings"]]
    for row in sound[:MOST_ROWS]:
        marks = ", ".join(str(notes.setdefault(x, len(notes) + 1)) for x in row["warnings"])
        setting = [text(row[key]) for key in (*sweep.keys, "seed")]
        reached = f"{row['trained_rho']:.2g}" if row["trained_rho"] else "?"
        if (scale := round(row["trained_noise"] or 1, 1)) > 1:
            reached += f" at {scale:g} times the noise"
        table.append([*setting, *wording.run_cells(row), *[reached] * trained, marks])
    words = "Each run's own test, with its 95% intervals."
    yield Section("Runs", [words, *_cut(len(sound), "runs")], table=table, wide=True)
    if notes:
        yield Section("Warnings", table=[("", "warning"), *((str(n), x) for x, n in notes.items())])


def _task(plan: Plan) -> Section:
    values = flat(plan.tasks[0])
    varied = {plan.seed_key, *(full_key(key, values) for key in plan.keys)}
    rows = [(key, text(value)) for key, value in values.items() if key not in varied]
    return Section("What all runs share", table=[("key", "value"), *rows])


def _cut(count: int, things: str) -> list[str]:
    words = f"These are the first {MOST_ROWS} of {count:,} {things}; results.csv has every run."
    return [words] * (count > MOST_ROWS)
