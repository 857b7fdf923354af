"""The command line: argument parsing and printing only."""

from rsrl.cli import audit, demo, export, finance, replay, stress, sweep
from rsrl.cli.commands import app, main

__all__ = ["main"]

for _module in (demo, audit, stress, replay, export, sweep, finance):
    app.add_typer(_module.app)
