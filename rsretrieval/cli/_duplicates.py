"""rsretrieval duplicates"""

import logging
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import Command, filter_options, index_argument, root_option
from rsretrieval.cli._printing import (
    check_sheets,
    print_hits,
    print_results,
    result_options,
    write_sheets,
)

_log = logging.getLogger(__name__)


@click.command("duplicates", cls=Command)
@index_argument
@click.option(
    "--threshold",
    type=float,
    metavar="DISTANCE",
    help="Scenes this near are duplicates.  [default: from the distances in the index]",
)
@filter_options
@result_options
@root_option
def command(
    index: Path,
    output_format: str,
    html: Path | None,
    png: Path | None,
    root: Path | None,
    **options: Any,
) -> None:
    """List the groups of near-identical scenes in INDEX, largest first.

    A group is printed as a search is, with its first scene as the query. In the paths format, an
    empty line parts the groups.
    """
    check_sheets(html, png, [index])
    with Catalog.open(index, root=root) as catalog:
        groups = catalog.duplicates(**options)
        write_sheets(groups, html, png)
    if output_format == "paths":
        for number, group in enumerate(groups):
            print_results("\n" * (number > 0))
            print_hits([group], output_format)
    else:
        print_hits(groups, output_format)
    members = counted(sum(map(len, groups)), "scene")
    _log.info("Found %s in %s.", members, counted(len(groups), "group"))
