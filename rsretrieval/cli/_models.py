"""rsretrieval models"""

import json

import click

from rsretrieval._text import aligned
from rsretrieval.cli._options import format_option
from rsretrieval.features import list_encoders


@click.command("models")
@format_option("table", "json")
def command(output_format: str) -> None:
    """List the encoders, what each needs, and whether it is ready here.

    Nothing is loaded or downloaded. Hub weights are fetched on first use, or given as --weights.
    """
    encoders = list_encoders()
    if output_format == "json":
        click.echo(json.dumps([encoder._asdict() for encoder in encoders], indent=1))
        return
    header = ("model", "dimension", "bands", "needs", "here")
    rows = [(e.name, e.dimension or "varies", e.bands, e.needs, e.status) for e in encoders]
    click.echo(aligned([header, *rows], "<><<<"), nl=False)
