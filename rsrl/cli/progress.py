"""Progress, on stderr."""

import shlex
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from rsrl.agents import Evaluation, Iteration
from rsrl.core.checks import InputError
from rsrl.core.wording import number, percent
from rsrl.studies.glucose import review
from rsrl.studies.hardening import Outcome, keep_no_worse, outcome_keys
from rsrl.studies.replays import keep_in_run
from rsrl.studies.run import Run, baseline

TIMED = 3.0  # seconds of training, from which its length is forecast


def train_and_report(run: Run, flags: Sequence[str] = ()) -> Evaluation:
    """As ``finish``, for a script that wants only the closing test."""
    return finish(run, flags)[0]


def finish(run: Run, flags: Sequence[str]) -> tuple[Evaluation, Outcome | None]:
    """Finish a run's training under a progress bar, test it, and write its report.

    ``flags`` are the permissions that a replay of its episodes needs. The outcome is that of the
    test against a base.
    """
    from rsrl.reports.run import write_report

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with run.locked():
        try:
            _train(run, console)
            with console.status("Testing against the base"):
                outcome = keep_no_worse(run)
            with console.status("Testing on new episodes"):
                result = run.evaluate()
            run.save(result)
            keep_in_run(run.folder, result, outcome_keys(run, outcome))
            with console.status("Testing the baseline"):
                before = baseline(run)
            write_report(run, result, review(run.task, run.agent, result), before, flags, outcome)
        except BaseException as error:
            if run.iterations or not isinstance(error, InputError):
                error.add_note(
                    f"The run is saved at {run.agent.num_timesteps:,} steps. To go on, repeat the "
                    f"command with --out {shlex.quote(str(run.folder))} --resume"
                )
            raise
    return result, outcome


class _Forecast:
    """Says once how long training will take, from a few seconds after its first iteration.

    That one is left out, since it may have had to compile the simulator.
    """

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._said = False

    def __call__(self, run: Run) -> str | None:
        seconds, share = self._start = self._start or (run.seconds, run.share_done)
        if self._said or run.finished or run.seconds - seconds < TIMED:
            return None
        self._said = True
        left = (run.seconds - seconds) * (1 - run.share_done) / (run.share_done - share)
        span = f"{left:.0f} more seconds" if left < 120 else f"{left / 60:.0f} more minutes"
        return f"At this speed, training takes about {span}. The tests come after it."


def _train(run: Run, console: Console) -> None:
    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(20), TaskProgressColumn(), TimeRemainingColumn(), text
    live, tenths = console.is_terminal, int(10 * run.share_done)
    forecast = _Forecast()
    with Progress(*columns, console=console, transient=True, disable=not live) as progress:
        bar = progress.add_task("Training", total=1)
        progress.update(bar, completed=run.share_done)

        def advance(row: Iteration) -> None:
            nonlocal tenths
            if words := forecast(run):
                console.print(words)
            figures = f"return {number(row.mean)}, failures {percent(row.failure_rate)}"
            if (scale := round(run.agent.noise_scale, 1)) > 1:
                figures += f", at {scale:g} times the noise"
            progress.update(bar, completed=run.share_done, description=figures)
            if not live and (done := int(10 * run.share_done)) > tenths:  # a log file
                tenths = done
                console.print(f"{row.steps:>12,} steps: {figures}")

        run.train(advance)
