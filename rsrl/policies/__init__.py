"""Policies: rsrl's own families, and adapters for other people's."""
