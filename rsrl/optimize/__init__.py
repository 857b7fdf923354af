"""Stochastic optimisation of a tail. Knows no environment."""
