"""The command line: argument parsing and printing only."""

from importlib import import_module
from importlib.util import find_spec

from rsrl.cli.commands import app, main

__all__ = ["main"]

for _name in ("replay", "sweep", "finance"):
    if find_spec(f"rsrl.cli.{_name}"):
        app.add_typer(import_module(f"rsrl.cli.{_name}").app)
