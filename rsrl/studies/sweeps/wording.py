"""A sweep's results in words, the same in the terminal and on the page."""

from collections.abc import Sequence
from pathlib import Path

from rsrl.core.wording import number, percent
from rsrl.studies.folder import recorded_rule
from rsrl.studies.sweeps.results import FIGURES, Row, Sweep, label, text
from rsrl.studies.sweeps.summary import Setting

UNTRAINED = "untrained base"


def headings(rho: float) -> dict[str, str]:
    names = "mean return", f"CVaR, worst {percent(rho)}", "failure rate"
    return dict(zip(FIGURES, names, strict=True))


def with_interval(name: str, *figures: float | None) -> str:
    show = percent if name == "failure_rate" else number
    middle, low, high = ("?" if value is None else show(value) for value in figures)
    return f"{middle} ({low} to {high})"


def run_cells(row: Row) -> list[str]:
    return [
        with_interval(name, row[name], row[f"{short}_low"], row[f"{short}_high"])
        for name, short in FIGURES.items()
    ]


def verdict(settings: Sequence[Setting], bases: Sequence[Setting]) -> str:
    """The best setting: the one that fails least, and among equals the one with the best CVaR."""
    sound = [setting for setting in settings if setting.rows]
    best = min(sound, key=lambda x: (x.bands["failure_rate"].middle, -x.bands["cvar"].middle))
    fails = any(x.bands["failure_rate"].middle for x in sound)
    name, sentences = "failure_rate" if fails else "cvar", []
    if len(sound) == 1:
        sentences.append(f"The policy {_figures_in_words(best)}.")
    else:
        by = "failure rate" if fails else "CVaR"
        sentences.append(f"By its {by}, the best setting is {label(best.values)}.")
        sentences.append(f"It {_figures_in_words(best)}.")
        _, low, high = best.bands[name]
        near = sum(x.bands[name].low <= high and x.bands[name].high >= low for x in sound) - 1
        if near:
            others = "the interval of 1 other" if near == 1 else f"the intervals of {near:,} others"
            sentences.append(f"Its lead may be luck, since its interval overlaps {others}.")
    own = (x for x in bases if all(best.values[key] == value for key, value in x.values.items()))
    return " ".join([*sentences, *(f"Its untrained base {_figures_in_words(x)}." for x in own)])


def _figures_in_words(setting: Setting) -> str:
    mean, cvar, rate = (setting.bands[name].middle for name in FIGURES)
    return (
        f"fails in {percent(rate)} of episodes, with a mean return of {number(mean)} and a CVaR "
        f"of {number(cvar)}"
    )


def settings_table(
    settings: Sequence[Setting], rho: float, bases: Sequence[Setting] = ()
) -> list[list[str]]:
    """A row per setting, under a header. † marks one with a run that carries a warning."""
    keys = list(settings[0].values)
    table = [[*keys, "seeds", *headings(rho).values()]]
    for i, setting in enumerate([*bases, *settings]):
        seeds = UNTRAINED if i < len(bases) else str(len(setting.rows))
        mark = "†" * any(row["warnings"] for row in setting.rows)
        figures = ["failed", "", ""]
        if setting.rows:
            figures = [with_interval(name, *band) for name, band in setting.bands.items()]
        table.append([*(text(setting.values.get(key, "")) for key in keys), seeds + mark, *figures])
    return table


def failure_rules(sweep: Sweep) -> list[str]:
    """What the runs counted as a failure, from their records. Older ones do not say."""
    runs = {
        label({key: row[key] for key in sweep.keys}): row for row in sweep.rows if not row["error"]
    }
    rules = (recorded_rule(Path(row["run"])) for row in runs.values())
    return [f"A failure is counted when {rule}." for rule in dict.fromkeys(rules) if rule]


def shared_test(sweep: Sweep) -> str:
    """Exactly what the runs' tests have in common, read from the tests themselves."""
    rows = [row for row in sweep.rows if not row["error"]]
    tests = {row["test_id"] for row in rows}
    start = f"Every run is tested at rho {rows[0]['eval_rho']:g}"
    episodes = f"{rows[0]['episodes']:,} episodes"
    if len(rows) == 1:
        return f"The run is tested at rho {rows[0]['eval_rho']:g}, on {episodes}."
    if len(tests) == 1:
        return f"{start}, on the very same {episodes}."
    plain = all(r["sampling"] == "plain" and r["episodes"] == rows[0]["episodes"] for r in rows)
    if plain and len({(r["seed"], r["test_id"]) for r in rows}) == len({r["seed"] for r in rows}):
        return f"{start}. Runs with the same seed meet the very same {episodes}."
    if plain:
        return (
            f"{start}, on {episodes}. Not all meet the same ones, since their environments draw "
            "different numbers of values at the start (a gain or a bias of 0 draws none). Runs "
            "that do have the same test_id in results.csv."
        )
    return (
        f"{start}, with the same budget, but not on the same episodes: the search "
        "for rare episodes adapts to each policy, and is weighted back to the environment's own "
        "distribution. Set eval_importance_sampling=false for the very same episodes."
    )


def cautions(sweep: Sweep) -> list[str]:
    found, total = list(sweep.warnings), len(sweep.rows)
    if failed := len(sweep.failed):
        found.append(
            f"{failed:,} of {total:,} runs failed, and the figures leave them out; "
            "the same command tries them again"
        )
    if warned := sum(bool(row["warnings"]) for row in sweep.rows):
        found.append(
            f"† {warned:,} of {total:,} runs carry a warning; "
            "the report and results.csv give each one"
        )
    return found
