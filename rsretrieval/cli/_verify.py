"""rsretrieval verify"""

from pathlib import Path

import click

from rsretrieval._text import counted, printable
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import index_argument


@click.command("verify")
@index_argument
def command(index: Path) -> None:
    """Check every byte of INDEX, or of a bundle, against its checksums.

    The exit status is 1 if anything is damaged, and the error names the part.
    """
    with Catalog.open(index) as catalog:
        catalog.verify()
        click.echo(printable(f"{index} is intact: {counted(len(catalog), 'scene')}."))
