"""Policies, rollouts, the CVaR-SPSA agent and its evaluation."""

from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.evaluation import evaluate
from rsrl.agents.progress import Iteration
from rsrl.agents.summary import Evaluation

__all__ = ["CVaRSPSA", "Evaluation", "Iteration", "evaluate"]
