"""The CVaR-SPSA agent: its settings, training and checkpoints, and all that it is used with."""

from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.progress import Iteration
from rsrl.audit.comparison import Comparison, compare
from rsrl.audit.evaluation import evaluate
from rsrl.audit.summary import Evaluation
from rsrl.episodes.records import Episode, Trajectory
from rsrl.episodes.replaying import replay
from rsrl.policies.adapter import PolicyAdapter

__all__ = [
    "CVaRSPSA",
    "Comparison",
    "Episode",
    "Evaluation",
    "Iteration",
    "PolicyAdapter",
    "Trajectory",
    "compare",
    "evaluate",
    "replay",
]
