"""Gymnasium wrappers that disturb an environment."""
