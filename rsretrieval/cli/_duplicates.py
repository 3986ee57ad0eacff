"""rsretrieval duplicates"""

import logging
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import counted
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import (
    Command,
    filter_options,
    index_argument,
    network_option,
    root_option,
)
from rsretrieval.cli._printing import (
    Output,
    check_outputs,
    print_hits,
    print_results,
    result_options,
    write_sheets,
)

_FILE = click.Path(path_type=Path)
_log = logging.getLogger(__name__)


@click.command("duplicates", cls=Command)
@index_argument
@click.option(
    "--threshold",
    type=float,
    metavar="DISTANCE",
    help="Read no pixels: scenes whose embeddings are this near are duplicates.",
)
@click.option(
    "--across", metavar="COLUMN", help="List only groups that differ in it, as in --across split."
)
@click.option(
    "--keep-list",
    type=_FILE,
    metavar="FILE",
    help="Write a manifest for `build` that has only one scene of each group.",
)
@click.option(
    "--drop-list",
    type=_FILE,
    metavar="FILE",
    help="Write the ids of the other scenes, for `remove`.",
)
@result_options
@filter_options
@root_option
@network_option
def command(index: Path, root: Path | None, allow_network: bool, **options: Any) -> None:
    """List the groups of scenes in INDEX that show the same picture, largest first.

    Copies are confirmed on the pixels, and may be brighter, compressed, resized, turned or cropped.
    A group is printed as a search is, with its first scene as the query. In the paths format, an
    empty line parts the groups.
    """
    written = {"-o": "output", "--keep-list": "keep_list", "--drop-list": "drop_list"}
    check_outputs({flag: options[name] for flag, name in written.items()}, [index])
    output = Output.take(options, [index, options.get("area")])
    with Catalog.open(index, root=root, allow_network=allow_network) as catalog:
        groups = catalog.duplicates(**options)
        if output.format == "paths" and not output.file:
            write_sheets(groups, output.html, output.png)
            for number, group in enumerate(groups):
                print_results("\n" * (number > 0))
                print_hits([group], "paths")
        else:
            output.write(groups)
    members = counted(sum(map(len, groups)), "scene")
    _log.info("Found %s in %s.", members, counted(len(groups), "group"))
