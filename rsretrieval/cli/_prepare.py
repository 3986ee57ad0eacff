"""rsretrieval prepare"""

from pathlib import Path
from typing import Any

import click

from rsretrieval.cli._config import config_option
from rsretrieval.cli._console import check_writable
from rsretrieval.cli._options import Command, output_option, source_options
from rsretrieval.datasets import prepare


@click.command("prepare", cls=Command)
@click.argument("source", type=click.Path())
@output_option("FILE", "The scene table to write, such as scenes.parquet.")
@config_option
@click.option(
    "--check",
    type=click.Choice(["pixels", "headers", "none"]),
    help="How far to open images.  [default: pixels up to 10,000 scenes, headers up to 100,000 "
    "images, then none]",
)
@click.option(
    "--export-tiles",
    type=click.Path(),
    metavar="DIR",
    help="Also write each scene there as a GeoTIFF.",
)
@source_options
def command(source: str, output: Path, **options: Any) -> None:
    """List, check and tile SOURCE, and write its scene table.

    SOURCE is a folder, an archive, one raster, a STAC document, a manifest (CSV, TSV or Parquet)
    or a scene table. The result is a SOURCE for embed and build, and remembers the options given
    here.
    """
    check_writable(output)
    click.echo(prepare(source, output, **options))
