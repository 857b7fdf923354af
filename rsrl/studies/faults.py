"""A breakdown of the simulator during an audit, as its folder keeps it."""

import shlex
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import Episode, Evaluation
from rsrl.core.checks import Info
from rsrl.core.watchdog import Breakdown

FAULT_EPISODE = 0  # its number for `rsrl replay`


class Fault(NamedTuple):
    """The error, the episode that raised it, and the figures so far, as far as they are known."""

    error: Exception
    episode: Episode | None
    evaluation: Evaluation | None

    @classmethod
    def of(cls, error: Exception) -> "Fault | None":
        """None unless an audit has reported the error as its simulator's."""
        fields = vars(error)
        if not fields.keys() >= {"episode", "evaluation"}:
            return None
        notes = fields.get("__notes__", [])  # those of the audit speak of Python
        notes[:] = [x for x in notes if "error.episode" not in x and "error.evaluation" not in x]
        return cls(error, fields["episode"], fields["evaluation"])

    @property
    def cause(self) -> str:
        if isinstance(self.error, BrokenExecutor):
            return "a worker process died"
        if isinstance(self.error, Breakdown):
            return str(self.error)
        return f"the simulation raised {type(self.error).__name__}: {self.error}"

    def command(self, folder: Path, flags: Sequence[str]) -> str | None:
        """What runs its episode again."""
        words = ["rsrl", "replay", str(folder), "--episode", str(FAULT_EPISODE), *flags]
        return shlex.join(words) if self.episode else None

    def record(self) -> Info:
        episode = self.episode and asdict(self.episode) | {"episode_return": None}
        return {"error": self.cause, "episode": episode}
