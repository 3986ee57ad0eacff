"""rsretrieval remove"""

from pathlib import Path

import click

from rsretrieval._text import counted, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import index_argument


@click.command("remove")
@index_argument
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option(
    "--from-file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also remove the ids in this file: one a line, or a CSV or GeoJSON column named id.",
)
def command(index: Path, ids: tuple[str, ...], from_file: Path | None) -> None:
    """Remove scenes from INDEX by id. The imagery is not touched.

    A .txt or .csv file of ids may stand in place of the ids. If one id is unknown, nothing is
    removed. `compact` gives the space back.
    """
    if not ids and not from_file:
        raise click.UsageError("Missing argument 'ID...'. Give the ids, or a file of them.")
    with Catalog.open(index) as catalog:
        name = ids[0] if len(ids) == 1 and not from_file else ""
        if name.lower().endswith((".txt", ".csv")) and name not in catalog and Path(name).is_file():
            ids, from_file = (), Path(name)
        removed = counted(catalog.remove(ids, from_file=from_file), "scene")
        click.echo(printable(f"Removed {removed}. {index} has {counted(len(catalog), 'scene')}."))
