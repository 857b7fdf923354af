"""Noise wrappers, scenarios, and batched simulators."""
