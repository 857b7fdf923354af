"""Policies, rollouts, the CVaR-SPSA agent and its evaluation."""

from rsrl.agents.adapter import PolicyAdapter
from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.comparison import Comparison, compare
from rsrl.agents.evaluation import evaluate
from rsrl.agents.progress import Iteration
from rsrl.agents.records import Episode, Trajectory
from rsrl.agents.replaying import replay
from rsrl.agents.summary import Evaluation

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
