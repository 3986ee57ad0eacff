"""rsretrieval add"""

from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import (
    Command,
    index_argument,
    root_option,
    source_options,
    weights_option,
)


@click.command("add", cls=Command)
@index_argument
@click.argument("source", type=click.Path())
@click.option("--replace", is_flag=True, help="Embed anew the scenes that are indexed already.")
@click.option(
    "--prefix",
    default="",
    metavar="TEXT",
    help="Put this before each new id, for other images that have the names of indexed ones.",
)
@click.option("--strict", is_flag=True, help="Stop at the first bad file, and add nothing.")
@root_option
@weights_option
@source_options
def command(
    index: Path, source: str, root: Path | None, weights: Path | None, **options: Any
) -> None:
    """Add the scenes of SOURCE to INDEX, without a rebuild.

    SOURCE is anything that `build` takes, or embeddings from the index's encoder. Images are tiled
    and read as the indexed ones were, unless options say otherwise.
    """
    allowed = options["allow_network"]
    with Catalog.open(index, root=root, weights=weights, allow_network=allowed) as catalog:
        done = catalog.add(source, **options)
        total = counted(len(catalog), "scene")
    counts = {"replaced": done.replaced, "indexed already": done.present, "skipped": done.skipped}
    rest = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    line = f"Added {counted(done.added, 'scene')}{f' ({rest})' if rest else ''}."
    click.echo(printable(f"{line} {index} has {total}."))
