"""Runs of one task side by side."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from rsrl.agents import Evaluation
from rsrl.core.wording import percent
from rsrl.reports.figures import BLUE, GREEN, RED, panels, plot_cumulative
from rsrl.reports.glucose import plot_bands
from rsrl.studies.glucose import is_batched, ordinary_days, risk_indices
from rsrl.studies.run import Run
from rsrl.studies.wording import result_rows

__all__ = ["comparison_figure", "comparison_table"]

Results = Mapping[str, tuple[Run, Evaluation]]  # by the label of each column


def comparison_table(results: Results) -> list[tuple[str, ...]]:
    """A row per figure and a column per run, under a header.

    Args:
        results: each run with its evaluation, by the label of its column.

    Returns:
        Rows of text, for the ``table`` of a `Section`.
    """
    tables = [result_rows(*pair) for pair in results.values()]
    rows = [(cells[0][0], *(cell[1] for cell in cells)) for cells in zip(*tables, strict=True)]
    return [("", *results), *rows]


def comparison_figure(results: Results) -> Figure:
    """Percentile bands for glucose runs; for others, the share of episodes below each return.

    Returns:
        The figure. For glucose runs, each agent is first run on about 10,000 ordinary days.
    """
    if all(is_batched(run.task) for run, _ in results.values()):
        return _glucose_bands(results)
    figure, (ax,) = panels(1, 1, 3.6)
    for (label, (_, result)), colour in zip(results.items(), (RED, BLUE, GREEN), strict=False):
        plot_cumulative(ax, result, colour, f"{label}: {percent(result.failure_rate)} fail")
    ax.set_ylim(min(result.rho for _, result in results.values()) / 100, 1.5)
    ax.legend(frameon=False, loc="upper left")
    return figure


def _glucose_bands(results: Results) -> Figure:
    figure, axes = panels(1, len(results), 3.6, sharey=True)
    for ax, (label, (run, result)) in zip(axes, results.items(), strict=True):
        plot_bands(ax, ordinary_days(run.task, run.agent, result.sample.scenarios.shape[1]).bg)
        notes = [f"{percent(result.failure_rate)} of days go below 54"]
        if indices := risk_indices(run.task, result):
            index = indices["cvar_risk_index"]
            notes.append(f"risk index {index:.1f} on the worst {percent(result.rho)}")
        ax.set_title("\n".join([label, *notes]), loc="left", size=10)
        ax.tick_params("x", labelsize=8)
        ax.label_outer()
    axes[0].set_ylim(bottom=0)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower right", ncols=4, frameon=False)
    return figure
