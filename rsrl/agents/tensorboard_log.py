"""Training curves for TensorBoard."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from rsrl.agents.progress import Iteration
from rsrl.core.checks import InputError

SCALARS = ("mean", "cvar", "failure_rate", "rho", "movement")


@contextmanager
def scalar_log(folder: str | os.PathLike[str] | None) -> Iterator[Callable[[Iteration], None]]:
    """Gives a function that logs an iteration against the steps, if there is a folder."""
    if folder is None:
        yield lambda iteration: None
        return
    if os.path.isfile(folder):
        raise InputError(f"tensorboard_log must be a folder, and {folder} is a file; name another")
    try:
        from tensorboard.summary import Writer
    except ImportError:
        raise InputError("TensorBoard is not installed; pip install 'rsrl[tensorboard]'") from None
    writer = Writer(os.fspath(folder))

    def log(iteration: Iteration) -> None:
        for name in SCALARS:
            writer.add_scalar(f"train/{name}", getattr(iteration, name), iteration.steps)

    with closing(writer):
        yield log
