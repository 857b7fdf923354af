"""The export command."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from rsrl.cli.commands import AllowImport, AllowPickle, Json

app = typer.Typer()


@app.command()
def export(
    run: Annotated[Path, Argument(help="A folder that `rsrl train` made.")],
    out: Annotated[Path, Option(metavar="FILE.onnx", help="The file to write.")],
    allow_import: AllowImport = False,
    allow_pickle: AllowPickle = False,
    as_json: Json = False,
) -> None:
    """Write a run's agent, with its base, as one ONNX file that runs without rsrl."""
    from rsrl.cli.printing import only_results_on_stdout, show_export
    from rsrl.studies.exports import export_run
    from rsrl.studies.sources import Trust

    with only_results_on_stdout():
        summary = export_run(run, out, Trust(allow_import, allow_pickle))
    if as_json:
        print(json.dumps(summary))
    else:
        show_export(summary)
