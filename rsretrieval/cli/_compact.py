"""rsretrieval compact"""

from pathlib import Path

import click

from rsretrieval._text import counted, format_size, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import index_argument


@click.command("compact")
@index_argument
def command(index: Path) -> None:
    """Rewrite INDEX with its additions and removals folded in.

    It needs room for a second copy while it runs. Programs that have the index open go on working.
    """
    with Catalog.open(index) as catalog:
        before = format_size(catalog.info()["bytes"])
        catalog.compact()
        after, scenes = format_size(catalog.info()["bytes"]), counted(len(catalog), "scene")
    click.echo(printable(f"Compacted {index} from {before} to {after}. It has {scenes}."))
