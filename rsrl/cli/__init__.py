"""The command line: argument parsing and printing only."""

from rsrl.cli.commands import main

__all__ = ["main"]
