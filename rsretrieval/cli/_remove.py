"""rsretrieval remove"""

from pathlib import Path

import click

from rsretrieval._text import counted, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import index_argument


@click.command("remove")
@index_argument
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
def command(index: Path, ids: tuple[str, ...]) -> None:
    """Remove scenes from INDEX by id. The imagery is not touched.

    If one id is unknown, nothing is removed. `compact` gives the space back.
    """
    with Catalog.open(index) as catalog:
        removed = counted(catalog.remove(ids), "scene")
        click.echo(printable(f"Removed {removed}. {index} has {counted(len(catalog), 'scene')}."))
