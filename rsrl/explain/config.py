"""Every tuning constant of the experiments that find causes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CauseConfig:
    """How many episodes the experiments take, and what counts as evidence."""

    # The budget, in the steps of so many Monte Carlo episodes.
    most_episodes: int = 500
    share: float = 0.2  # of an audit's steps, and of its seconds
    reserved: float = 0.125  # of the episodes of an audit that searches, which pays for it
    surveying: float = 0.15  # of that budget: for the first step of many episodes
    describing: float = 0.25  # and for what follows once the failures are grouped

    fewest: int = 5  # failures, from which causes are looked for
    first: int = 12  # failures in which every source is tried
    most: int = 120  # failures that are tried at all
    surveyed: int = 300  # episodes of each kind whose first step is looked at
    members: int = 8  # failures that describe a cause
    typical: int = 3  # of them, that it keeps for replay
    cases: int = 24  # failures that a cause keeps as cases,
    held: int = 50_000  # and the draws that those may hold in all
    repeats: int = 3  # redrawings of one source in one failure, at the most

    precision: float = 0.1  # the half-width of a share's interval, at which trials stop
    most_leads: int = 4  # causes that the first failures may be divided into
    least_share: float = 0.05  # of a cause that is reported
    always: float = 0.9  # a source that removes so many of a cause's failures belongs to it
    usually: float = 0.6  # so does one whose values are unusual, if it removes or moves so many
    elsewhen: float = 0.2  # a failure has moved if its step has changed by this share
    confirming: float = 0.02  # the chance of a false alarm, about a source that is needed
    false_alarm: float = 1e-3  # and about anything else


CAUSES = CauseConfig()
