"""Policies, rollouts, the CVaR-SPSA agent and its evaluation."""
