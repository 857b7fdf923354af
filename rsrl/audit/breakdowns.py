"""What an audit still says when its simulator raises, exits, hangs or kills a worker."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

from rsrl.audit.course import Audit
from rsrl.audit.summary import Evaluation
from rsrl.core.checks import InputError
from rsrl.core.watchdog import Breakdown
from rsrl.episodes.faults import is_marked, tape_of_fault
from rsrl.episodes.records import episode_of
from rsrl.sampling.blame import raised_by_rsrl


@contextmanager
def reporting(audit: Audit, so_far: Callable[[], Evaluation] | None = None) -> Iterator[None]:
    """Give an error of the simulator an ``episode`` and an ``evaluation``; either may be None."""
    try:
        yield
    except Exception as error:
        if not _caused_by_simulator(error):
            raise
        runner, episode, evaluation = audit.runner, None, None
        # An experiment on a failure has scripts, which no record holds.
        if (tape := tape_of_fault(error)) is not None and tape.scripts is None:
            sizes, mode = runner.simulator.batch.scenario, runner.bound.rules.deterministic
            episode = episode_of(sizes, tape, None, 0, mode)
            error.add_note(
                f"It happened in the episode with the seed {episode.seed}, which "
                "rsrl.replay(policy, env, error.episode) runs again."
            )
        audit.stopped = "fault"
        if so_far and audit.monte_carlo.count >= 2:
            evaluation = so_far()
            error.add_note("The figures up to then are in error.evaluation.")
        vars(error).update(episode=episode, evaluation=evaluation)
        raise


def _caused_by_simulator(error: Exception) -> bool:
    if not is_marked(error) or isinstance(error, InputError):
        return False
    return isinstance(error, Breakdown | BrokenExecutor) or not raised_by_rsrl(error)
