"""The commands that read tables. Each imports what it needs as it runs."""

import typer

app = typer.Typer()
