"""Importance sampling: proposals, the searches that fit them, and tallies of their draws."""
